!> The shallow-water model, on plain arrays for f2py.
module shallow_water_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: advance, record, linear

contains

    subroutine advance(length, degrees, modes, members, tables, rotation, gravity, ground, &
                       damping, forcing, dt, steps, limit, threads, states, survived, status)
        use pyda_harmonics, only: plan_t, view_plan
        use pyda_shallow_tendency, only: planet_t
        use pyda_shallow_water, only: shallow_water
        !f2py threadsafe
        !f2py intent(hide) length, degrees, modes, members
        integer(c_int64_t), intent(in) :: length, degrees, modes, members
        real(c_double), intent(in), target :: tables(length)
        real(c_double), intent(in) :: rotation, gravity, dt, limit
        real(c_double), intent(in) :: ground(2, modes), damping(degrees), forcing(2, modes, 3)
        integer, intent(in) :: steps, threads
        real(c_double), intent(inout) :: states(2, modes, 3, members)
        integer, intent(out) :: survived(members), status

        type(plan_t) :: plan

        call view_plan(int(degrees) - 1, tables, plan)
        call shallow_water(plan, planet_t(rotation, gravity, ground, damping, forcing), dt, steps, &
                           limit, threads, states, survived, status)
    end subroutine advance

    subroutine record(length, degrees, modes, points, steps, tables, rotation, gravity, ground, &
                      damping, forcing, dt, limit, state, slope, grids, survived, status)
        use pyda_harmonics, only: plan_t, view_plan
        use pyda_shallow_linear, only: record_run
        use pyda_shallow_tendency, only: planet_t
        !f2py threadsafe
        !f2py intent(hide) length, degrees, modes, points, steps
        integer(c_int64_t), intent(in) :: length, degrees, modes, points, steps
        real(c_double), intent(in), target :: tables(length)
        real(c_double), intent(in) :: rotation, gravity, dt, limit
        real(c_double), intent(in) :: ground(2, modes), damping(degrees), forcing(2, modes, 3)
        real(c_double), intent(inout) :: state(2, modes, 3), slope(2, modes, 3)
        real(c_double), intent(inout) :: grids(4, points, 4, steps)
        integer, intent(out) :: survived, status

        type(plan_t) :: plan

        call view_plan(int(degrees) - 1, tables, plan)
        call record_run(plan, planet_t(rotation, gravity, ground, damping, forcing), dt, limit, &
                        state, slope, grids, survived, status)
    end subroutine record

    subroutine linear(length, degrees, modes, points, steps, rows, tables, rotation, gravity, &
                      ground, damping, forcing, dt, state, slope, grids, transposed, threads, &
                      vectors, status)
        use pyda_harmonics, only: plan_t, view_plan
        use pyda_shallow_linear, only: shallow_linear
        use pyda_shallow_tendency, only: planet_t
        !f2py threadsafe
        !f2py intent(hide) length, degrees, modes, points, steps, rows
        integer(c_int64_t), intent(in) :: length, degrees, modes, points, steps, rows
        real(c_double), intent(in), target :: tables(length)
        real(c_double), intent(in) :: rotation, gravity, dt
        real(c_double), intent(in) :: ground(2, modes), damping(degrees), forcing(2, modes, 3)
        real(c_double), intent(in) :: state(2, modes, 3), slope(2, modes, 3)
        real(c_double), intent(in) :: grids(4, points, 4, steps)
        logical, intent(in) :: transposed
        integer, intent(in) :: threads
        real(c_double), intent(inout) :: vectors(2, modes, 3, rows)
        integer, intent(out) :: status

        type(plan_t) :: plan

        call view_plan(int(degrees) - 1, tables, plan)
        call shallow_linear(plan, planet_t(rotation, gravity, ground, damping, forcing), dt, &
                            state, slope, grids, transposed, threads, vectors, status)
    end subroutine linear

end module shallow_water_api
