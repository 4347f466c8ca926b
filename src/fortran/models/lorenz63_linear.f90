!> The tangent linear and the adjoint of a run of Lorenz-63 steps.
!>
!> The whole Jacobian has nine entries, so it is carried along with the state and nothing is stored.
module pyda_lorenz63_linear
    use pyda_base, only: dp, long, team_size
    use pyda_lanes, only: lanes
    use pyda_lorenz63, only: advance_group
    implicit none (type, external)
    private
    public :: lorenz63_linear

contains

    !> Multiply vectors of shape (3, k) by the Jacobian of `steps` steps from `state`, or by its
    !> transpose. The last step has length `last`.
    subroutine lorenz63_linear(state, vectors, dt, last, steps, transposed, sigma, rho, beta, &
                               threads, products)
        real(dp), intent(in) :: state(3), dt, last, sigma, rho, beta
        real(dp), contiguous, intent(in) :: vectors(:, :)
        integer, intent(in) :: steps, threads
        logical, intent(in) :: transposed
        real(dp), contiguous, intent(out) :: products(:, :)

        real(dp), parameter :: identity(3, 3) = reshape([1, 0, 0, 0, 1, 0, 0, 0, 1], [3, 3])
        real(dp) :: group(lanes, 3), jacobian(3, 3), u(3, 0:3)
        integer(long) :: rows, row
        integer :: step, team

        group = spread(state, 1, lanes)
        u(:, 1:) = identity
        do step = 1, steps
            u(:, 0) = group(1, :)
            call runge_kutta(merge(last, dt, step == steps), u)
            ! The model's own step, whose rounding decides the trajectory of a long run.
            call advance_group(1, dt, 1, sigma, rho, beta, group(:, 1), group(:, 2), group(:, 3))
        end do
        jacobian = merge(transpose(u(:, 1:)), u(:, 1:), transposed)

        rows = size(vectors, 2, long)
        team = team_size(threads, rows, 15 * real(rows, dp))
        !$omp parallel do num_threads(team)
        do row = 1, rows
            ! The brackets fix which products may be fused with the sums, in every row alike.
            products(:, row) = jacobian(:, 1) * vectors(1, row) &
                               + (jacobian(:, 2) * vectors(2, row) &
                                  + (jacobian(:, 3) * vectors(3, row)))
        end do

    contains

        !> One step of a state, in column 0, and of three perturbations of it.
        pure subroutine runge_kutta(h, w)
            real(dp), intent(in) :: h
            real(dp), intent(inout) :: w(3, 0:3)

            real(dp), dimension(3, 0:3) :: k1, k2, k3, k4

            k1 = slopes(w)
            k2 = slopes(w + h / 2 * k1)
            k3 = slopes(w + h / 2 * k2)
            k4 = slopes(w + h * k3)
            w = w + h / 6 * ((k1 + k4) + 2 * (k2 + k3))
        end subroutine runge_kutta

        pure function slopes(w)
            real(dp), intent(in) :: w(3, 0:3)
            real(dp) :: slopes(3, 0:3)

            associate (x => w(1, 0), y => w(2, 0), z => w(3, 0))
                slopes(:, 0) = [sigma * (y - x), x * (rho - z) - y, x * y - beta * z]
                slopes(1, 1:) = sigma * (w(2, 1:) - w(1, 1:))
                slopes(2, 1:) = (rho - z) * w(1, 1:) - w(2, 1:) - x * w(3, 1:)
                slopes(3, 1:) = y * w(1, 1:) + x * w(2, 1:) - beta * w(3, 1:)
            end associate
        end function slopes

    end subroutine lorenz63_linear

end module pyda_lorenz63_linear
