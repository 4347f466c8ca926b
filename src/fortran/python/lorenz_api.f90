!> The Lorenz models, on plain arrays for f2py.
module lorenz_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: advance96, advance63

contains

    subroutine advance96(n, members, initial, states, dt, steps, threads, forcing, status)
        use pyda_lorenz96, only: lorenz96
        !f2py threadsafe
        !f2py intent(hide) n, members
        integer(c_int64_t), intent(in) :: n, members
        real(c_double), intent(in) :: initial(n, members), dt, forcing
        real(c_double), intent(inout) :: states(n, members)
        integer, intent(in) :: steps, threads
        integer, intent(out) :: status

        call lorenz96(initial, dt, steps, forcing, threads, states, status)
    end subroutine advance96

    subroutine advance63(members, initial, states, dt, steps, threads, sigma, rho, beta, status)
        use pyda_base, only: success
        use pyda_lorenz63, only: lorenz63
        !f2py threadsafe
        !f2py intent(hide) members
        integer(c_int64_t), intent(in) :: members
        real(c_double), intent(in) :: initial(3, members), dt, sigma, rho, beta
        real(c_double), intent(inout) :: states(3, members)
        integer, intent(in) :: steps, threads
        integer, intent(out) :: status

        call lorenz63(initial, dt, steps, sigma, rho, beta, threads, states)
        status = success
    end subroutine advance63

end module lorenz_api
