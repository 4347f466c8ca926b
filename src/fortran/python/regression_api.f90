!> Local regression and products with the Jacobian that it gives, on plain arrays for f2py.
module regression_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: factor, factor_length, project, slice_length, solve, sparse_product

contains

    subroutine slice_length(length)
        use pyda_jacobian, only: lanes
        integer, intent(out) :: length

        length = lanes
    end subroutine slice_length

    subroutine factor_length(width, length)
        use pyda_prefix_fit, only: packed
        integer, intent(in) :: width
        integer, intent(out) :: length

        length = packed(width)
    end subroutine factor_length

    subroutine factor(p, n, w, s, perturbations, indices, counts, t, threads, factors, status)
        use pyda_regression, only: factorise
        !f2py threadsafe
        !f2py intent(hide) p, n, w, s
        integer(c_int64_t), intent(in) :: p, n, w, s, t
        real(c_double), intent(in) :: perturbations(p, n)
        integer, intent(in) :: indices(w, s), threads
        integer, intent(inout) :: counts(s)
        real(c_double), intent(out) :: factors(t, s)
        integer, intent(out) :: status

        call factorise(perturbations, indices, counts, threads, factors, status)
    end subroutine factor

    subroutine project(p, n, w, s, t, m, members, perturbations, indices, counts, factors, sites, &
                       differences, penalties, slices, threads, projections, norms, residuals, &
                       errors, status)
        use pyda_regression, only: project_outputs
        !f2py threadsafe
        !f2py intent(hide) p, n, w, s, t, m, members
        integer(c_int64_t), intent(in) :: p, n, w, s, t, m, members, slices
        real(c_double), intent(in) :: perturbations(p, n), factors(t, s), differences(m, members)
        integer, intent(in) :: indices(w, s), counts(s), sites(m), threads
        real(c_double), intent(in) :: penalties(w + 1)
        real(c_double), intent(out) :: projections(w, m), norms(m), residuals(m), errors(w, slices)
        integer, intent(out) :: status

        call project_outputs(perturbations, indices, counts, factors, sites, differences, &
                             penalties, threads, projections, norms, residuals, errors, status)
    end subroutine project

    subroutine solve(w, s, t, m, lanes, k, slices, counts, factors, sites, projections, norms, &
                     threads, residuals, values, status)
        use pyda_regression, only: solve_outputs
        !f2py threadsafe
        !f2py intent(hide) w, s, t, m, lanes, k, slices
        integer(c_int64_t), intent(in) :: w, s, t, m, lanes, k, slices
        integer, intent(in) :: counts(s), sites(m), threads
        real(c_double), intent(in) :: factors(t, s), projections(w, m), norms(m)
        real(c_double), intent(inout) :: residuals(m), values(lanes, k, slices)
        integer, intent(out) :: status

        call solve_outputs(counts, factors, sites, projections, norms, threads, residuals, values, &
                           status)
    end subroutine solve

    subroutine sparse_product(lanes, places, w, slices, p, q, k, values, columns, runs, &
                              transposed, x, y, threads, status)
        use pyda_jacobian, only: multiply
        !f2py threadsafe
        !f2py intent(hide) lanes, places, w, slices, p, q, k
        integer(c_int64_t), intent(in) :: lanes, places, w, slices, p, q, k
        real(c_double), intent(in) :: values(lanes, places, slices), x(p, k)
        integer, intent(in) :: columns(lanes, w, slices), runs(w, slices), transposed, threads
        real(c_double), intent(inout) :: y(q, k)
        integer, intent(out) :: status

        call multiply(values, columns, runs, transposed /= 0, x, threads, y, status)
    end subroutine sparse_product

end module regression_api
