!> The Lorenz-63 model, by the classical fourth-order Runge-Kutta scheme:
!>
!>     dx/dt = sigma (y - x),   dy/dt = x (rho - z) - y,   dz/dt = x y - beta z.
module pyda_lorenz63
    use pyda_base, only: dp, long, pieces, team_size
    implicit none (type, external)
    private
    public :: lorenz63, advance_group

    ! Members advance in full groups, so each meets the same instructions whatever its batch.
    integer, parameter, public :: lanes = 8

contains

    !> Advance states of shape (3, members) by `steps` steps of dt.
    subroutine lorenz63(initial, dt, steps, sigma, rho, beta, threads, states)
        real(dp), contiguous, intent(in) :: initial(:, :)
        real(dp), intent(in) :: dt, sigma, rho, beta
        integer, intent(in) :: steps, threads
        real(dp), contiguous, intent(out) :: states(:, :)

        real(dp) :: group(lanes, 3)
        integer(long) :: members, skip, used
        integer :: team

        members = size(initial, 2, long)
        team = team_size(threads, pieces(members, lanes), 80 * real(members, dp) * steps)
        !$omp parallel do num_threads(team) private(group, used)
        do skip = 0, members - 1, lanes
            used = min(members - skip, int(lanes, long))
            group = 0
            group(:used, :) = transpose(initial(:, skip + 1:skip + used))
            call advance_group(dt, steps, sigma, rho, beta, group(:, 1), group(:, 2), group(:, 3))
            states(:, skip + 1:skip + used) = transpose(group(:used, :))
        end do
    end subroutine lorenz63

    !> Advance one member in each lane.
    pure subroutine advance_group(dt, steps, sigma, rho, beta, x, y, z)
        real(dp), value :: dt, sigma, rho, beta
        integer, value :: steps
        real(dp), intent(inout) :: x(lanes), y(lanes), z(lanes)

        real(dp) :: x1, x2, x3, x4, y1, y2, y3, y4, z1, z2, z3, z4, h
        integer :: step, i

        h = dt / 2
        do step = 1, steps
            !$omp simd
            do i = 1, lanes
                call tendency(x(i), y(i), z(i), x1, y1, z1)
                call tendency(x(i) + h * x1, y(i) + h * y1, z(i) + h * z1, x2, y2, z2)
                call tendency(x(i) + h * x2, y(i) + h * y2, z(i) + h * z2, x3, y3, z3)
                call tendency(x(i) + dt * x3, y(i) + dt * y3, z(i) + dt * z3, x4, y4, z4)
                x(i) = x(i) + dt / 6 * ((x1 + x4) + 2 * (x2 + x3))
                y(i) = y(i) + dt / 6 * ((y1 + y4) + 2 * (y2 + y3))
                z(i) = z(i) + dt / 6 * ((z1 + z4) + 2 * (z2 + z3))
            end do
        end do

    contains

        pure subroutine tendency(u, v, w, du, dv, dw)
            real(dp), value :: u, v, w
            real(dp), intent(out) :: du, dv, dw

            du = sigma * (v - u)
            dv = u * (rho - w) - v
            ! The brackets fix which product may be fused with the sum, in every lane alike.
            dw = u * v - (beta * w)
        end subroutine tendency

    end subroutine advance_group

end module pyda_lorenz63
