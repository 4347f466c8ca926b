!> Spherical-harmonic transforms, on plain arrays for f2py. The caller owns the tables.
module harmonics_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: measure, fill, describe, scalars, winds

contains

    subroutine measure(truncation, length, nlat)
        use pyda_harmonic_plan, only: dimensions, plan_t, table_size
        integer, intent(in) :: truncation
        integer(c_int64_t), intent(out) :: length
        integer, intent(out) :: nlat

        type(plan_t) :: plan

        plan = dimensions(truncation)
        length = table_size(truncation)
        nlat = plan%nlat
    end subroutine measure

    subroutine fill(length, truncation, tables, status)
        use pyda_harmonics, only: fill_tables
        !f2py threadsafe
        !f2py intent(hide) length
        integer(c_int64_t), intent(in) :: length
        integer, intent(in) :: truncation
        real(c_double), intent(inout) :: tables(length)
        integer, intent(out) :: status

        call fill_tables(truncation, tables, status)
    end subroutine fill

    subroutine describe(length, truncation, tables, nlat, sine, cosine, weight)
        use pyda_harmonics, only: plan_t, view_plan
        !f2py intent(hide) length
        integer(c_int64_t), intent(in) :: length
        integer, intent(in) :: truncation, nlat
        real(c_double), target, intent(in) :: tables(length)
        real(c_double), intent(out) :: sine(nlat), cosine(nlat), weight(nlat)

        type(plan_t) :: plan

        call view_plan(truncation, tables, plan)
        sine = plan%sine
        cosine = plan%cosine
        weight = plan%weight
    end subroutine describe

    subroutine scalars(length, m, n, fields, truncation, tables, synthesis, threads, x, y, status)
        use pyda_harmonic_batches, only: transform_batch
        use pyda_harmonics, only: plan_t, view_plan
        !f2py threadsafe
        !f2py intent(hide) length, m, n, fields
        integer(c_int64_t), intent(in) :: length, m, n, fields
        integer, intent(in) :: truncation, threads
        real(c_double), target, intent(in) :: tables(length)
        logical, intent(in) :: synthesis
        real(c_double), intent(in) :: x(m, fields)
        real(c_double), intent(inout) :: y(n, fields)
        integer, intent(out) :: status

        type(plan_t) :: plan

        call view_plan(truncation, tables, plan)
        call transform_batch(plan, synthesis, threads, x, y, status)
    end subroutine scalars

    subroutine winds(length, m, n, fields, truncation, tables, synthesis, threads, x, x2, y, y2, &
                     status)
        use pyda_harmonic_batches, only: transform_batch
        use pyda_harmonics, only: plan_t, view_plan
        !f2py threadsafe
        !f2py intent(hide) length, m, n, fields
        integer(c_int64_t), intent(in) :: length, m, n, fields
        integer, intent(in) :: truncation, threads
        real(c_double), target, intent(in) :: tables(length)
        logical, intent(in) :: synthesis
        real(c_double), intent(in) :: x(m, fields), x2(m, fields)
        real(c_double), intent(inout) :: y(n, fields), y2(n, fields)
        integer, intent(out) :: status

        type(plan_t) :: plan

        call view_plan(truncation, tables, plan)
        call transform_batch(plan, synthesis, threads, x, y, status, x2, y2)
    end subroutine winds

end module harmonics_api
