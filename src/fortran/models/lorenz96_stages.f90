!> The derivative of one Runge-Kutta step of Lorenz-96, on a strip with a run in each lane.
!>
!> With J the Jacobian of the tendency and x, a, b, c the four states at which a step evaluates it,
!> the tangent is the same scheme on the slopes J(x) v, J(a) v, J(b) v, J(c) v. The scheme's weights
!> are symmetric, so the adjoint is that scheme too, on J(c)^T v, J(b)^T v, J(a)^T v, J(x)^T v.
!>
!> Each stage is one pass over a tile in the first-level cache. Fusing the passes is slower: the
!> points in flight outgrow the registers, and each stage waits for the one before. Without a simd
!> directive on the lanes, gfortran keeps a point's neighbours in registers for the next point.
module pyda_lorenz96_stages
    use pyda_base, only: dp
    use pyda_lanes, only: lanes
    implicit none (type, external)
    private
    public :: linear_step

    !> How far a step reads beyond the points that it gives.
    integer, parameter, public :: halo = 11
    integer, parameter :: tile = 64, low = 1 - halo
    real(dp), parameter :: third = 1.0_dp / 3

contains

    !> M v or M^T v outside the halo, with M the Jacobian of the step from x.
    pure subroutine linear_step(run, dt, forcing, transposed, x, v, after)
        integer, value :: run
        real(dp), value :: dt, forcing
        logical, value :: transposed
        real(dp), intent(in) :: x(lanes, low:run + halo), v(lanes, low:run + halo)
        real(dp), intent(out) :: after(lanes, low:run + halo)

        real(dp), dimension(lanes, low:tile + halo) :: a, b, c, p, q, r
        integer :: skip, m, j

        do skip = 0, run - 1, tile
            m = min(tile, run - skip)
            j = skip + low
            call find_stages(-4, m + 8, dt, forcing, x(1, j), a, b, c)
            if (transposed) then
                call adjoint_stage(-2, m + 6, dt / 2, c, v(1, j), v(1, j), p)
                call adjoint_stage(-1, m + 4, dt / 2, b, p, v(1, j), q)
                call adjoint_stage(0, m + 2, dt, a, q, v(1, j), r)
                call adjoint_finish(m, dt / 6, x(1, j), v(1, j), p, q, r, after(1, skip + 1))
            else
                call tangent_stage(-5, m + 3, dt / 2, x(1, j), v(1, j), v(1, j), p)
                call tangent_stage(-3, m + 2, dt / 2, a, p, v(1, j), q)
                call tangent_stage(-1, m + 1, dt, b, q, v(1, j), r)
                call tangent_finish(m, dt / 6, c, v(1, j), p, q, r, after(1, skip + 1))
            end if
        end do
    end subroutine linear_step

    !> The stage c from `first` to `last`, and a and b as far as it needs them.
    pure subroutine find_stages(first, last, dt, forcing, x, a, b, c)
        integer, value :: first, last
        real(dp), value :: dt, forcing
        real(dp), intent(in) :: x(lanes, low:last + 3)
        real(dp), dimension(lanes, low:last + 3), intent(out) :: a, b, c

        call forward_stage(first - 4, last + 2, dt / 2, forcing, x, x, a)
        call forward_stage(first - 2, last + 1, dt / 2, forcing, a, x, b)
        call forward_stage(first, last, dt, forcing, b, x, c)
    end subroutine find_stages

    !> stage = x + h f(y)
    pure subroutine forward_stage(first, last, h, forcing, y, x, stage)
        integer, value :: first, last
        real(dp), value :: h, forcing
        real(dp), intent(in) :: y(lanes, low:last + 1), x(lanes, low:last)
        real(dp), intent(out) :: stage(lanes, low:last)

        integer :: i, k

        do i = first, last
            do k = 1, lanes
                stage(k, i) = x(k, i) &
                              + h * rate(forcing, y(k, i - 2), y(k, i - 1), y(k, i), y(k, i + 1))
            end do
        end do
    end subroutine forward_stage

    !> stage = v + h J(y) w
    pure subroutine tangent_stage(first, last, h, y, w, v, stage)
        integer, value :: first, last
        real(dp), value :: h
        real(dp), dimension(lanes, low:last + 1), intent(in) :: y, w, v
        real(dp), intent(out) :: stage(lanes, low:last)

        integer :: i, k

        do i = first, last
            do k = 1, lanes
                stage(k, i) = v(k, i) &
                              + h * tangent(y(k, i - 2), y(k, i - 1), y(k, i + 1), &
                                            w(k, i - 2), w(k, i - 1), w(k, i), w(k, i + 1))
            end do
        end do
    end subroutine tangent_stage

    !> The step from v, given its stages p, q and w. The last slope is J(y) w.
    pure subroutine tangent_finish(m, h, y, v, p, q, w, after)
        integer, value :: m
        real(dp), value :: h
        real(dp), dimension(lanes, low:m + 1), intent(in) :: y, v, p, q, w
        real(dp), intent(out) :: after(lanes, m)

        integer :: i, k

        do i = 1, m
            do k = 1, lanes
                after(k, i) = combined(v(k, i), p(k, i), q(k, i), w(k, i), h, &
                                       tangent(y(k, i - 2), y(k, i - 1), y(k, i + 1), &
                                               w(k, i - 2), w(k, i - 1), w(k, i), w(k, i + 1)))
            end do
        end do
    end subroutine tangent_finish

    !> stage = v + h J(y)^T w
    pure subroutine adjoint_stage(first, last, h, y, w, v, stage)
        integer, value :: first, last
        real(dp), value :: h
        real(dp), dimension(lanes, low:last + 2), intent(in) :: y, w, v
        real(dp), intent(out) :: stage(lanes, low:last)

        integer :: i, k

        do i = first, last
            do k = 1, lanes
                stage(k, i) = v(k, i) &
                              + h * adjoint(y(k, i - 2), y(k, i - 1), y(k, i + 1), y(k, i + 2), &
                                            w(k, i - 1), w(k, i), w(k, i + 1), w(k, i + 2))
            end do
        end do
    end subroutine adjoint_stage

    !> The step from v, given its stages p, q and w. The last slope is J(y)^T w.
    pure subroutine adjoint_finish(m, h, y, v, p, q, w, after)
        integer, value :: m
        real(dp), value :: h
        real(dp), dimension(lanes, low:m + 2), intent(in) :: y, v, p, q, w
        real(dp), intent(out) :: after(lanes, m)

        integer :: i, k

        do i = 1, m
            do k = 1, lanes
                after(k, i) = combined(v(k, i), p(k, i), q(k, i), w(k, i), h, &
                                       adjoint(y(k, i - 2), y(k, i - 1), y(k, i + 1), y(k, i + 2), &
                                               w(k, i - 1), w(k, i), w(k, i + 1), w(k, i + 2)))
            end do
        end do
    end subroutine adjoint_finish

    !> The end of a step. Its three stages already hold the first three slopes.
    elemental real(dp) function combined(start, a, b, c, h, slope)
        real(dp), intent(in) :: start, a, b, c, h, slope

        combined = start + third * ((a + c) + 2 * (b - 2 * start)) + h * slope
    end function combined

    !> f(y) at a point. Here and below, the suffixes 1 to 5 run from two points back to two ahead.
    elemental real(dp) function rate(forcing, y1, y2, y3, y4)
        real(dp), intent(in) :: forcing, y1, y2, y3, y4

        rate = (y4 - y1) * y2 + (forcing - y3)
    end function rate

    !> J(y) w at a point.
    elemental real(dp) function tangent(y1, y2, y4, w1, w2, w3, w4)
        real(dp), intent(in) :: y1, y2, y4, w1, w2, w3, w4

        tangent = (w4 - w1) * y2 + ((y4 - y1) * w2 - w3)
    end function tangent

    !> J(y)^T w at a point.
    elemental real(dp) function adjoint(y1, y2, y4, y5, w2, w3, w4, w5)
        real(dp), intent(in) :: y1, y2, y4, y5, w2, w3, w4, w5

        adjoint = ((y1 * w2 - w3) + (y5 - y2) * w4) - y4 * w5
    end function adjoint

end module pyda_lorenz96_stages
