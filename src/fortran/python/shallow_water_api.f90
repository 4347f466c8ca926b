!> The shallow-water model, on plain arrays for f2py.
module shallow_water_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: advance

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

end module shallow_water_api
