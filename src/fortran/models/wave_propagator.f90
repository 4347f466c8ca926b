!> Functions of the linear part L of the shallow-water equations, for exponential time stepping.
!>
!> On the unit sphere, for a harmonic of degree n with k**2 = n (n + 1) and damping rate r,
!>
!>     L x = (0, g k**2 h, -depth divergence) - r x,   where x = (vorticity, divergence, h).
!>
!> Its eigenvalues are -r and -r +- i k sqrt(g depth), so any f(L) follows from two values of f.
!>
!> A wave whose period is near the step meets the same advection in every step, and grows by
!> resonance. So L also damps each wave in proportion to its frequency, and the explicit terms give
!> the same back. The equations and the scheme's order stay as they were, but such waves decay.
module pyda_wave_propagator
    use pyda_base, only: dp
    use pyda_harmonics, only: lanes
    implicit none (type, external)
    private
    public :: tabulate, tabulate_slopes, make_adjoint, apply, accumulate, accumulate_slope

    ! A pack of states has shape (lanes, 2, coefficients, fields).
    integer, parameter, public :: vorticity = 1, divergence = 2, height = 3, fields = 3

    ! While a run is recorded, one lane holds the state, and one its derivative by the mean depth.
    integer, parameter, public :: run_lane = 1, slope_lane = 2

    !> The entries of f(L) at one degree, for each lane's own depth.
    type, public :: block_t
        real(dp) :: rotational(lanes)  !! vorticity from vorticity
        real(dp) :: diagonal(lanes)  !! divergence from divergence, and height from height
        real(dp) :: push(lanes)  !! divergence from height
        real(dp) :: lift(lanes)  !! height from divergence
    end type block_t

    ! The functions of Krogstad's scheme, in the order of `scheme_weights`.
    integer, parameter, public :: half_flow = 1, half_first = 2, half_second = 3, &
                                  flow = 4, first = 5, second = 6, third = 7, functions = 7
    ! The table's last column is the damping to give back.
    integer, parameter, public :: refund = functions + 1

    ! That damping over the frequency. Undiffused 200 hPa flows are already stable at 0.02.
    real(dp), parameter :: borrowed = 0.05_dp

contains

    !> Fill table(0:truncation, refund) for a step of dt.
    pure subroutine tabulate(dt, gravity, depth, damping, table)
        real(dp), intent(in) :: dt, gravity, depth(lanes), damping(0:)
        type(block_t), intent(out) :: table(0:, :)

        complex(dp) :: still(functions), wave(functions)
        real(dp) :: wavenumber, frequency
        integer :: n, lane

        do n = 0, ubound(table, 1)
            wavenumber = sqrt(real(n * (n + 1), dp))
            still = scheme_weights(cmplx(-damping(n), 0, dp), dt)
            table(n, refund) = block_t(0, 0, 0, 0)
            do lane = 1, lanes
                frequency = wavenumber * sqrt(gravity * depth(lane))
                wave = scheme_weights(cmplx(-damping(n) - borrowed * frequency, frequency, dp), dt)
                table(n, :functions)%rotational(lane) = real(still)
                table(n, :functions)%diagonal(lane) = real(wave)
                table(n, :functions)%push(lane) = aimag(wave) * (frequency / depth(lane))
                ! The mean height has no wave: there the numerator is zero too.
                table(n, :functions)%lift(lane) = -aimag(wave) * depth(lane) &
                                                  / max(frequency, tiny(dt))
                table(n, refund)%diagonal(lane) = borrowed * frequency
            end do
        end do
    end subroutine tabulate

    !> The derivative of `tabulate`'s table with respect to the depth.
    pure subroutine tabulate_slopes(dt, gravity, depth, damping, slopes)
        real(dp), intent(in) :: dt, gravity, depth, damping(0:)
        type(block_t), intent(out) :: slopes(0:, :)

        complex(dp) :: eigenvalue, z, wave(functions), change(functions)
        real(dp) :: frequency, growth
        integer :: n, f

        growth = 1 / (2 * depth)  ! of the logarithm of every frequency
        slopes = block_t(0, 0, 0, 0)
        do n = 1, ubound(slopes, 1)
            frequency = sqrt(real(n * (n + 1), dp)) * sqrt(gravity * depth)
            eigenvalue = cmplx(-damping(n) - borrowed * frequency, frequency, dp)
            z = eigenvalue * dt
            wave = scheme_weights(eigenvalue, dt)
            change = combine(phi_slopes(z / 2), phi_slopes(z), dt) &
                     * (growth * (eigenvalue + damping(n)) / eigenvalue)
            do f = 1, functions
                slopes(n, f)%diagonal = real(change(f))
                slopes(n, f)%push = aimag(change(f) - growth * wave(f)) * (frequency / depth)
                slopes(n, f)%lift = -aimag(change(f) + growth * wave(f)) * (depth / frequency)
            end do
            slopes(n, refund)%diagonal = growth * borrowed * frequency
        end do
    end subroutine tabulate_slopes

    !> Replace each f(L) by its adjoint in the inner product of `pyda_shallow_linear`.
    pure subroutine make_adjoint(table)
        type(block_t), intent(inout) :: table(0:, :)

        real(dp) :: push(lanes)
        integer :: n, f

        do f = 1, size(table, 2)
            do n = 1, ubound(table, 1)
                push = table(n, f)%push
                table(n, f)%push = table(n, f)%lift * (n * (n + 1))
                table(n, f)%lift = push / (n * (n + 1))
            end do
        end do
    end subroutine make_adjoint

    !> y = f(L) x.
    pure subroutine apply(f, degree, x, y)
        type(block_t), contiguous, intent(in) :: f(0:)
        real(dp), intent(in) :: degree(:)
        real(dp), intent(in) :: x(lanes, 2, size(degree), fields)
        real(dp), intent(out) :: y(lanes, 2, size(degree), fields)

        y = 0
        call accumulate(f, degree, x, y)
    end subroutine apply

    !> y = y + f(L) x.
    pure subroutine accumulate(f, degree, x, y)
        type(block_t), contiguous, intent(in) :: f(0:)
        real(dp), intent(in) :: degree(:)
        real(dp), intent(in) :: x(lanes, 2, size(degree), fields)
        real(dp), intent(inout) :: y(lanes, 2, size(degree), fields)

        real(dp) :: d, h
        integer :: k, n, part, i

        do k = 1, size(degree)
            n = int(degree(k))
            do part = 1, 2
                !$omp simd private(d, h)
                do i = 1, lanes
                    d = x(i, part, k, divergence)
                    h = x(i, part, k, height)
                    y(i, part, k, vorticity) = y(i, part, k, vorticity) &
                                               + f(n)%rotational(i) * x(i, part, k, vorticity)
                    y(i, part, k, divergence) = (y(i, part, k, divergence) + f(n)%diagonal(i) * d) &
                                                + f(n)%push(i) * h
                    y(i, part, k, height) = (y(i, part, k, height) + f(n)%diagonal(i) * h) &
                                            + f(n)%lift(i) * d
                end do
            end do
        end do
    end subroutine accumulate

    !> Add what the product rule adds to `accumulate`: f's slope times the run's lane of x.
    pure subroutine accumulate_slope(slope, degree, x, y)
        type(block_t), contiguous, intent(in) :: slope(0:)
        real(dp), intent(in) :: degree(:)
        real(dp), intent(in) :: x(lanes, 2, size(degree), fields)
        real(dp), intent(inout) :: y(lanes, 2, size(degree), fields)

        real(dp) :: d(2), h(2)
        integer :: k

        do k = 1, size(degree)
            d = x(run_lane, :, k, divergence)
            h = x(run_lane, :, k, height)
            associate (f => slope(int(degree(k))), total => y(slope_lane, :, k, :))
                total(:, divergence) = total(:, divergence) + f%diagonal(1) * d + f%push(1) * h
                total(:, height) = total(:, height) + f%diagonal(1) * h + f%lift(1) * d
            end associate
        end do
    end subroutine accumulate_slope

    !> The scheme's functions at one eigenvalue of L.
    pure function scheme_weights(eigenvalue, dt) result(weights)
        complex(dp), intent(in) :: eigenvalue
        real(dp), intent(in) :: dt
        complex(dp) :: weights(functions)

        weights = combine(phi(eigenvalue * dt / 2), phi(eigenvalue * dt), dt)
    end function scheme_weights

    !> The scheme's functions, from `phi` for half a step and for a whole one.
    pure function combine(half, whole, dt) result(weights)
        complex(dp), intent(in) :: half(0:3), whole(0:3)
        real(dp), intent(in) :: dt
        complex(dp) :: weights(functions)

        weights = [half(0), dt / 2 * half(1), dt * half(2), &
                   whole(0), dt * whole(1), 2 * dt * whole(2), dt * (4 * whole(3) - whole(2))]
    end function combine

    !> z times the derivative of `phi`.
    pure function phi_slopes(z) result(slopes)
        complex(dp), intent(in) :: z
        complex(dp) :: slopes(0:3)

        complex(dp) :: values(0:3)

        values = phi(z)
        slopes = [z * values(0), values(0:2) - [1, 2, 3] * values(1:3)]
    end function phi_slopes

    !> phi(0) = exp(z) and phi(j + 1) = (phi(j) - 1 / j!) / z.
    pure function phi(z)
        complex(dp), intent(in) :: z
        complex(dp) :: phi(0:3)

        real(dp), parameter :: inverse_factorial(0:2) = [1.0_dp, 1.0_dp, 0.5_dp]
        integer, parameter :: last_term = 20  ! 1 / 20! is below rounding
        integer :: j

        if (abs(z) > 1) then
            phi(0) = exp(z)
            do j = 0, 2
                phi(j + 1) = (phi(j) - inverse_factorial(j)) / z
            end do
        else
            ! The recurrence cancels near zero, so it runs backwards from a Taylor series.
            phi(3) = 1
            do j = last_term, 4, -1
                phi(3) = 1 + phi(3) * (z / j)
            end do
            phi(3) = phi(3) / 6
            do j = 2, 0, -1
                phi(j) = inverse_factorial(j) + z * phi(j + 1)
            end do
        end if
    end function phi

end module pyda_wave_propagator
