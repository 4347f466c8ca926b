!> The derivative of one Runge-Kutta step of Lorenz-96, on a strip with a run in each lane.
!>
!> With J the Jacobian of the tendency and x, a, b, c the four states at which a step evaluates it,
!> the tangent is the same scheme on the slopes J(x) v, J(a) v, J(b) v, J(c) v. The scheme's weights
!> are symmetric, so the adjoint is that scheme too, on J(c)^T v, J(b)^T v, J(a)^T v, J(x)^T v.
module pyda_lorenz96_stages
    use pyda_base, only: dp
    use pyda_lorenz96, only: lanes
    implicit none (type, external)
    private
    public :: linear_step

    !> How far a step reads beyond the points that it gives.
    integer, parameter, public :: halo = 11
    ! A tile's stages are used while they are still in the first-level cache.
    integer, parameter :: tile = 128
    real(dp), parameter :: third = 1.0_dp / 3

contains

    !> after = M before, or M^T before, with M the Jacobian of the step from x. It leaves the halo
    !> of `after` undefined.
    pure subroutine linear_step(run, dt, forcing, transposed, x, before, after)
        integer, intent(in) :: run
        real(dp), intent(in) :: dt, forcing
        logical, intent(in) :: transposed
        real(dp), dimension(lanes, 1 - halo:run + halo), intent(in) :: x, before
        real(dp), intent(out) :: after(lanes, 1 - halo:run + halo)

        real(dp) :: stages(lanes, 3, 1 - halo:tile + halo)
        integer :: skip, m, low

        ! From right to left, because a tile spoils the points on its left.
        do skip = (run - 1) / tile * tile, 0, -tile
            m = min(tile, run - skip)
            low = skip + 1 - halo
            call find_stages(m, dt, forcing, x(1, low), stages)
            if (transposed) then
                call adjoint(m, dt, x(1, low), stages, before(1, low), after(1, low))
            else
                call tangent(m, dt, x(1, low), stages, before(1, low), after(1, low))
            end if
        end do
    end subroutine linear_step

    !> s(:, 1:3, i) = a, b and c at point i, as far into the halo as x determines them.
    pure subroutine find_stages(m, dt, forcing, x, s)
        integer, value :: m
        real(dp), value :: dt, forcing
        real(dp), intent(in) :: x(lanes, 1 - halo:m + halo)
        real(dp), intent(out) :: s(lanes, 3, 1 - halo:m + halo)

        real(dp) :: a(lanes, 4), b(lanes, 4), h
        integer :: i, k

        h = dt / 2
        a = 0
        b = 0
        do i = 1 - halo, m + halo - 3
            !$omp simd
            do k = 1, lanes
                a(k, :3) = a(k, 2:)
                a(k, 4) = x(k, i + 2) + h * rate(x(k, i), x(k, i + 1), x(k, i + 2), x(k, i + 3))
                b(k, :3) = b(k, 2:)
                b(k, 4) = x(k, i + 1) + h * rate(a(k, 1), a(k, 2), a(k, 3), a(k, 4))
                s(k, 1, i + 2) = a(k, 4)
                s(k, 2, i + 1) = b(k, 4)
                s(k, 3, i) = x(k, i) + dt * rate(b(k, 1), b(k, 2), b(k, 3), b(k, 4))
            end do
        end do

    contains

        elemental real(dp) function rate(two_back, back, here, ahead)
            real(dp), intent(in) :: two_back, back, here, ahead

            rate = (ahead - two_back) * back + (forcing - here)
        end function rate

    end subroutine find_stages

    !> The stages p, q and r of v run 3, 2 and 1 points ahead of i, in windows of four registers.
    pure subroutine tangent(m, dt, x, s, v, after)
        integer, value :: m
        real(dp), value :: dt
        real(dp), dimension(lanes, 1 - halo:m + halo), intent(in) :: x, v
        real(dp), intent(in) :: s(lanes, 3, 1 - halo:m + halo)
        real(dp), intent(inout) :: after(lanes, 1 - halo:m + halo)

        real(dp) :: p(lanes, 4), q(lanes, 4), r(lanes, 4), h
        integer :: i, k

        h = dt / 2
        p = 0
        q = 0
        r = 0
        do i = -8, m  ! nine points fill the windows
            !$omp simd
            do k = 1, lanes
                p(k, :3) = p(k, 2:)
                p(k, 4) = v(k, i + 3) &
                          + h * slope(x(k, i + 1), x(k, i + 2), x(k, i + 4), &
                                      v(k, i + 1), v(k, i + 2), v(k, i + 3), v(k, i + 4))
                q(k, :3) = q(k, 2:)
                q(k, 4) = v(k, i + 2) + h * slope(s(k, 1, i), s(k, 1, i + 1), s(k, 1, i + 3), &
                                                  p(k, 1), p(k, 2), p(k, 3), p(k, 4))
                r(k, :3) = r(k, 2:)
                r(k, 4) = v(k, i + 1) + dt * slope(s(k, 2, i - 1), s(k, 2, i), s(k, 2, i + 2), &
                                                   q(k, 1), q(k, 2), q(k, 3), q(k, 4))
                after(k, i) = v(k, i) &
                              + third * ((p(k, 1) + r(k, 3)) + 2 * (q(k, 2) - 2 * v(k, i))) &
                              + dt / 6 * slope(s(k, 3, i - 2), s(k, 3, i - 1), s(k, 3, i + 1), &
                                               r(k, 1), r(k, 2), r(k, 3), r(k, 4))
            end do
        end do

    contains

        !> (J(y) w)(j), from y at j - 2, j - 1 and j + 1, and w from j - 2 to j + 1.
        elemental real(dp) function slope(y1, y2, y4, w1, w2, w3, w4)
            real(dp), intent(in) :: y1, y2, y4, w1, w2, w3, w4

            slope = (w4 - w1) * y2 + ((y4 - y1) * w2 - w3)
        end function slope

    end subroutine tangent

    !> The stages of v are found two to a pass: with all four, the windows outgrow the registers.
    pure subroutine adjoint(m, dt, x, s, v, after)
        integer, value :: m
        real(dp), value :: dt
        real(dp), dimension(lanes, 1 - halo:m + halo), intent(in) :: x, v
        real(dp), intent(in) :: s(lanes, 3, 1 - halo:m + halo)
        real(dp), intent(inout) :: after(lanes, 1 - halo:m + halo)

        real(dp) :: q(lanes, -4:tile + 4), partial(lanes, -4:tile + 4), w(lanes, 4), h
        integer :: i, k

        h = dt / 2
        w = 0
        do i = -4, m + 4
            !$omp simd
            do k = 1, lanes
                w(k, :3) = w(k, 2:)
                w(k, 4) = v(k, i + 2) &
                          + h * slope(s(k, 3, i), s(k, 3, i + 1), s(k, 3, i + 3), s(k, 3, i + 4), &
                                      v(k, i + 1), v(k, i + 2), v(k, i + 3), v(k, i + 4))
                q(k, i) = v(k, i) &
                          + h * slope(s(k, 2, i - 2), s(k, 2, i - 1), s(k, 2, i + 1), &
                                      s(k, 2, i + 2), w(k, 1), w(k, 2), w(k, 3), w(k, 4))
                partial(k, i) = w(k, 2) + 2 * (q(k, i) - 2 * v(k, i))
            end do
        end do
        do i = -2, m
            !$omp simd
            do k = 1, lanes
                w(k, :3) = w(k, 2:)
                w(k, 4) = v(k, i + 2) &
                          + dt * slope(s(k, 1, i), s(k, 1, i + 1), s(k, 1, i + 3), s(k, 1, i + 4), &
                                       q(k, i + 1), q(k, i + 2), q(k, i + 3), q(k, i + 4))
                after(k, i) = v(k, i) + third * (partial(k, i) + w(k, 2)) &
                              + dt / 6 * slope(x(k, i - 2), x(k, i - 1), x(k, i + 1), x(k, i + 2), &
                                               w(k, 1), w(k, 2), w(k, 3), w(k, 4))
            end do
        end do

    contains

        !> (J(y)^T w)(j), from y at j - 2, j - 1, j + 1 and j + 2, and w from j - 1 to j + 2.
        elemental real(dp) function slope(y1, y2, y4, y5, w2, w3, w4, w5)
            real(dp), intent(in) :: y1, y2, y4, y5, w2, w3, w4, w5

            slope = ((y1 * w2 - w3) + (y5 - y2) * w4) - y4 * w5
        end function slope

    end subroutine adjoint

end module pyda_lorenz96_stages
