!> The Lorenz-63 model, by the classical fourth-order Runge-Kutta scheme:
!>
!>     dx/dt = sigma (y - x),   dy/dt = x (rho - z) - y,   dz/dt = x y - beta z.
!>
!> The rounding must stay as it is, though other forms take fewer multiplications. A stopped twin
!> experiment makes its observations again, and resumes only if they are the same.
module pyda_lorenz63
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: cache_line, dp, long, pieces, team_size, to_alignment
    use pyda_lanes, only: lanes
    implicit none (type, external)
    private
    public :: lorenz63, advance_group

    ! A step is one long chain of operations, so it takes several vectors to keep the CPU busy.
    integer, parameter :: staggered = 5, most_in_group = 80

contains

    !> Advance states of shape (3, members) by `steps` steps of dt.
    subroutine lorenz63(initial, dt, steps, sigma, rho, beta, threads, states)
        real(dp), contiguous, intent(in) :: initial(:, :)
        real(dp), intent(in) :: dt, sigma, rho, beta
        integer, intent(in) :: steps, threads
        real(dp), contiguous, intent(out) :: states(:, :)

        integer(long) :: members, skip
        integer :: team

        members = size(initial, 2, long)
        team = team_size(threads, pieces(members, most_in_group), 80 * real(members, dp) * steps)
        if (team == 1) then
            do skip = 0, members - 1, most_in_group
                call take_group(skip)
            end do
        else
            !$omp parallel do num_threads(team)
            do skip = 0, members - 1, most_in_group
                call take_group(skip)
            end do
        end if

    contains

        subroutine take_group(skip)
            integer(long), intent(in) :: skip

            real(dp), target :: room(3 * most_in_group + cache_line)
            real(dp), contiguous, pointer :: group(:, :)
            integer :: used, vectors, i

            group(1:most_in_group, 1:3) => room(1 + to_alignment(c_loc(room), storage_size(room)):)
            used = int(min(members - skip, int(most_in_group, long)))
            vectors = (used + lanes - 1) / lanes
            group(lanes * (vectors - 1) + 1:lanes * vectors, :) = 0
            do i = 1, used
                group(i, :) = initial(:, skip + i)
            end do
            call advance_group(vectors, dt, steps, sigma, rho, beta, &
                               group(:, 1), group(:, 2), group(:, 3))
            do i = 1, used
                states(:, skip + i) = group(i, :)
            end do
        end subroutine take_group

    end subroutine lorenz63

    !> Advance whole vectors of members, so that each meets the same instructions in any batch.
    pure subroutine advance_group(vectors, dt, steps, sigma, rho, beta, x, y, z)
        integer, value :: vectors, steps
        real(dp), value :: dt, sigma, rho, beta
        real(dp), dimension(lanes, vectors), intent(inout) :: x, y, z

        integer :: whole, step, j

        whole = vectors - mod(vectors, staggered)
        do step = 1, steps
            do j = 1, whole, staggered
                call step_staggered(x(:, j:), y(:, j:), z(:, j:))
            end do
            do j = whole + 1, vectors
                call step_alone(x(:, j), y(:, j), z(:, j))
            end do
        end do

    contains

        pure subroutine step_alone(x, y, z)
            real(dp), dimension(lanes), intent(inout) :: x, y, z

            real(dp) :: x1, x2, x3, x4, y1, y2, y3, y4, z1, z2, z3, z4, h
            integer :: i

            h = dt / 2
            !$omp simd
            do i = 1, lanes
                call tendency(x(i), y(i), z(i), x1, y1, z1)
                call tendency(x(i) + h * x1, y(i) + h * y1, z(i) + h * z1, x2, y2, z2)
                call tendency(x(i) + h * x2, y(i) + h * y2, z(i) + h * z2, x3, y3, z3)
                call tendency(x(i) + dt * x3, y(i) + dt * y3, z(i) + dt * z3, x4, y4, z4)
                x(i) = combined(x(i), x1, x2, x3, x4)
                y(i) = combined(y(i), y1, y2, y3, y4)
                z(i) = combined(z(i), z1, z2, z3, z4)
            end do
        end subroutine step_alone

        !> The same operations on several vectors. Each is a third of a step behind the one before
        !> it, so that neighbouring instructions do not wait for each other.
        pure subroutine step_staggered(x, y, z)
            real(dp), dimension(lanes, staggered), intent(inout) :: x, y, z

            real(dp), dimension(staggered) :: x1, x2, x3, y1, y2, y3, z1, z2, z3
            real(dp) :: x4, y4, z4, h
            integer :: turn, i, j

            h = dt / 2
            !$omp simd
            do i = 1, lanes
                !GCC$ unroll 7
                do turn = 1, staggered + 2
                    j = turn
                    if (j <= staggered) then
                        call tendency(x(i, j), y(i, j), z(i, j), x1(j), y1(j), z1(j))
                    end if
                    j = turn - 1
                    if (j >= 1 .and. j <= staggered) then
                        call tendency(x(i, j) + h * x1(j), y(i, j) + h * y1(j), &
                                      z(i, j) + h * z1(j), x2(j), y2(j), z2(j))
                        call tendency(x(i, j) + h * x2(j), y(i, j) + h * y2(j), &
                                      z(i, j) + h * z2(j), x3(j), y3(j), z3(j))
                    end if
                    j = turn - 2
                    if (j >= 1) then
                        call tendency(x(i, j) + dt * x3(j), y(i, j) + dt * y3(j), &
                                      z(i, j) + dt * z3(j), x4, y4, z4)
                        x(i, j) = combined(x(i, j), x1(j), x2(j), x3(j), x4)
                        y(i, j) = combined(y(i, j), y1(j), y2(j), y3(j), y4)
                        z(i, j) = combined(z(i, j), z1(j), z2(j), z3(j), z4)
                    end if
                end do
            end do
        end subroutine step_staggered

        pure subroutine tendency(u, v, w, du, dv, dw)
            real(dp), value :: u, v, w
            real(dp), intent(out) :: du, dv, dw

            du = sigma * (v - u)
            dv = u * (rho - w) - v
            ! The brackets fix which product may be fused with the sum, in every lane alike.
            dw = u * v - (beta * w)
        end subroutine tendency

        !> The end of a step, from its four slopes.
        pure real(dp) function combined(start, k1, k2, k3, k4)
            real(dp), value :: start, k1, k2, k3, k4

            real(dp) :: middle

            ! The brackets keep the doubling an addition. The multipliers are the busier units.
            middle = k2 + k3
            combined = start + dt / 6 * ((k1 + k4) + (middle + (middle)))
        end function combined

    end subroutine advance_group

end module pyda_lorenz63
