!> The Lorenz models, on plain arrays for f2py.
module lorenz_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: advance96, advance63, advanced63, linear96, linear63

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

    !> `advance63` from a C-ordered array to a new one, which spares Python a few calls.
    subroutine advanced63(members, initial, states, dt, steps, threads, sigma, rho, beta)
        !f2py threadsafe
        !f2py intent(hide) members
        !f2py intent(c) initial, states
        integer(c_int64_t), intent(in) :: members
        real(c_double), intent(in) :: initial(members, 3), dt, sigma, rho, beta
        real(c_double), intent(out) :: states(members, 3)
        integer, intent(in) :: steps, threads

        integer :: status

        call advance63(members, initial, states, dt, steps, threads, sigma, rho, beta, status)
    end subroutine advanced63

    subroutine linear96(n, k, state, vectors, products, dt, last, steps, transposed, threads, &
                        forcing, status)
        use pyda_lorenz96_linear, only: lorenz96_linear
        !f2py threadsafe
        !f2py intent(hide) n, k
        integer(c_int64_t), intent(in) :: n, k
        real(c_double), intent(in) :: state(n), vectors(n, k), dt, last, forcing
        real(c_double), intent(inout) :: products(n, k)
        integer, intent(in) :: steps, threads
        logical, intent(in) :: transposed
        integer, intent(out) :: status

        call lorenz96_linear(state, vectors, dt, last, steps, transposed, forcing, threads, &
                             products, status)
    end subroutine linear96

    subroutine linear63(k, state, vectors, products, dt, last, steps, transposed, threads, &
                        sigma, rho, beta, status)
        use pyda_base, only: success
        use pyda_lorenz63_linear, only: lorenz63_linear
        !f2py threadsafe
        !f2py intent(hide) k
        integer(c_int64_t), intent(in) :: k
        real(c_double), intent(in) :: state(3), vectors(3, k), dt, last, sigma, rho, beta
        real(c_double), intent(inout) :: products(3, k)
        integer, intent(in) :: steps, threads
        logical, intent(in) :: transposed
        integer, intent(out) :: status

        call lorenz63_linear(state, vectors, dt, last, steps, transposed, sigma, rho, beta, &
                             threads, products)
        status = success
    end subroutine linear63

end module lorenz_api
