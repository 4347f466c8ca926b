!> The derivative of one Runge-Kutta step of Lorenz-96, on a strip with a run in each lane.
!>
!> With J the Jacobian of the tendency and x, a, b, c the four states at which a step evaluates it,
!> the tangent is the same scheme on the slopes J(x) v, J(a) v, J(b) v, J(c) v. The scheme's weights
!> are symmetric, so the adjoint is that scheme too, on J(c)^T v, J(b)^T v, J(a)^T v, J(x)^T v.
!>
!> A step takes a few passes over a tile in the first-level cache, since the points in flight in
!> all of the stages would outgrow the registers. Loads limit the speed, so a pass that joins stages
!> keeps each point's neighbours in a window of registers, which moves along with it. The brackets
!> round a value that enters a window stop gfortran from making that a copy through memory.
module pyda_lorenz96_stages
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: cache_line, dp, to_alignment
    use pyda_width, only: fused_multiply_add, lanes
    implicit none (type, external)
    private
    public :: forward_step, linear_step

    !> How far a step reads beyond the points that it gives.
    integer, parameter, public :: halo = 11
    integer, parameter :: low = 1 - halo
    ! Without AVX a register holds two lanes, so a pass with windows takes two at a time. It is
    ! given its arrays from the first of these lanes on.
    integer, parameter :: width = merge(lanes, 2, fused_multiply_add)
    ! AVX-512 has enough registers for an adjoint in two passes. That stores less, on longer tiles.
    logical, parameter :: many_registers = lanes == 8
    integer, parameter :: tile = 64, long_tile = 192
    real(dp), parameter :: third = 1.0_dp / 3

contains

    !> The step of `pyda_lorenz96`, to the same bits, but into another strip. Storing a run thus
    !> needs no copy, and the writes to memory overlap with the arithmetic.
    pure subroutine forward_step(run, dt, forcing, x, after)
        integer, value :: run
        real(dp), value :: dt, forcing
        real(dp), intent(in) :: x(lanes, low:run + halo)
        real(dp), intent(out) :: after(lanes, low:run + halo)

        integer :: lane

        do lane = 1, lanes, width
            call forward_pass(run, dt, forcing, x(lane, low), after(lane, low))
        end do
    end subroutine forward_step

    !> M v or M^T v outside the halo, with M the Jacobian of the step from x.
    subroutine linear_step(run, dt, forcing, transposed, x, v, after)
        integer, value :: run
        real(dp), value :: dt, forcing
        logical, value :: transposed
        real(dp), intent(in) :: x(lanes, low:run + halo), v(lanes, low:run + halo)
        real(dp), intent(out) :: after(lanes, low:run + halo)

        real(dp), target :: room(6 * lanes * (long_tile + 2 * halo + 1) + cache_line)
        real(dp), contiguous, pointer :: work(:, :)
        integer :: length, skip, m, j, k

        length = merge(long_tile, tile, transposed .and. many_registers)
        work(1:lanes * (length + 2 * halo + 1), 1:6) => &
            room(1 + to_alignment(c_loc(room), storage_size(room)):)
        associate (a => work(:, 1), b => work(:, 2), c => work(:, 3), &
                   p => work(:, 4), q => work(:, 5), r => work(:, 6))
            do skip = 0, run - 1, length
                m = min(length, run - skip)
                j = skip + low
                if (.not. transposed) then
                    do k = 1, lanes, width
                        call find_stages(m, dt, forcing, x(k, j), a(k:), b(k:), c(k:))
                    end do
                    call tangent_stage(-5, m + 3, dt / 2, x(1, j), v(1, j), v(1, j), p)
                    call tangent_stage(-3, m + 2, dt / 2, a, p, v(1, j), q)
                    call tangent_stage(-1, m + 1, dt, b, q, v(1, j), r)
                    call tangent_finish(m, dt / 6, c, v(1, j), p, q, r, after(1, skip + 1))
                else if (many_registers) then
                    call adjoint_first_half(m, dt, forcing, x(1, j), v(1, j), a, b, p)
                    call adjoint_second_half(m, dt, x(1, j), v(1, j), a, b, p, after(1, skip + 1))
                else
                    do k = 1, lanes, width
                        call find_stages(m, dt, forcing, x(k, j), a(k:), b(k:), c(k:))
                        call adjoint_start(m, dt / 2, c(k:), b(k:), v(k, j), p(k:), q(k:))
                        call adjoint_finish(m, dt, a(k:), x(k, j), v(k, j), p(k:), q(k:), &
                                            after(k, skip + 1))
                    end do
                end if
            end do
        end associate
    end subroutine linear_step

    !> All the stages of `forward_step`. The stage c lags a turn behind b, and need not wait for it.
    pure subroutine forward_pass(run, dt, forcing, x, after)
        integer, value :: run
        real(dp), value :: dt, forcing
        real(dp), intent(in) :: x(lanes, low:run + halo)
        real(dp), intent(inout) :: after(lanes, low:run + halo)

        ! Windows: a from i to i + 4, b from i - 1 to i + 3, and c from i - 2 to i + 1.
        real(dp) :: a(width, 5), b(width, 5), c(width, 4)
        integer :: i, k

        a = 0
        b = 0
        c = 0
        !GCC$ unroll 4
        do i = -9, run
            !$omp simd
            do k = 1, width
                a(k, :4) = a(k, 2:)
                a(k, 5) = x(k, i + 4) + dt / 2 * rate(forcing, x(k, i + 2), x(k, i + 3), &
                                                      x(k, i + 4), x(k, i + 5))
                b(k, :4) = b(k, 2:)
                b(k, 5) = x(k, i + 3) + dt / 2 * rate(forcing, a(k, 2), a(k, 3), a(k, 4), a(k, 5))
                c(k, :3) = c(k, 2:)
                c(k, 4) = x(k, i + 1) + dt * rate(forcing, b(k, 1), b(k, 2), b(k, 3), b(k, 4))
                after(k, i) = combined(x(k, i), a(k, 1), b(k, 2), c(k, 3), dt / 6, &
                                       rate(forcing, c(k, 1), c(k, 2), c(k, 3), c(k, 4)))
            end do
        end do
    end subroutine forward_pass

    !> The stages a, b and c, as far as a tile of m points needs them.
    pure subroutine find_stages(m, dt, forcing, x, a, b, c)
        integer, value :: m
        real(dp), value :: dt, forcing
        real(dp), intent(in) :: x(lanes, low:m + halo)
        real(dp), dimension(lanes, low:m + halo), intent(inout) :: a, b, c

        ! Windows: a from i - 1 to i + 2, and b from i - 2 to i + 1.
        real(dp) :: u(width, 4), w(width, 4)
        integer :: i, k

        u = 0
        w = 0
        !GCC$ unroll 4
        do i = low, m + 8
            !$omp simd
            do k = 1, width
                u(k, :3) = u(k, 2:)
                u(k, 4) = x(k, i + 2) &
                          + dt / 2 * rate(forcing, x(k, i), x(k, i + 1), x(k, i + 2), x(k, i + 3))
                w(k, :3) = w(k, 2:)
                w(k, 4) = x(k, i + 1) + dt / 2 * rate(forcing, u(k, 1), u(k, 2), u(k, 3), u(k, 4))
                a(k, i + 2) = u(k, 4)
                b(k, i + 1) = w(k, 4)
                c(k, i) = x(k, i) + dt * rate(forcing, w(k, 1), w(k, 2), w(k, 3), w(k, 4))
            end do
        end do
    end subroutine find_stages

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

    !> The first two stages of the adjoint: p = v + h J(c)^T v, and q = v + h J(b)^T p.
    pure subroutine adjoint_start(m, h, c, b, v, p, q)
        integer, value :: m
        real(dp), value :: h
        real(dp), dimension(lanes, low:m + halo), intent(in) :: c, b, v
        real(dp), dimension(lanes, low:m + halo), intent(inout) :: p, q

        ! Windows: c and v from i to i + 4, and p from i - 1 to i + 2.
        real(dp) :: cs(width, 5), vs(width, 5), ps(width, 4)
        integer :: i, k

        !$omp simd
        do k = 1, width
            cs(k, 2:) = (c(k, -4:-1))
            vs(k, 2:) = (v(k, -4:-1))
            ps(k, 2:) = 0
        end do
        !GCC$ unroll 4
        do i = -4, m + 4
            !$omp simd
            do k = 1, width
                cs(k, :4) = cs(k, 2:)
                cs(k, 5) = (c(k, i + 4))
                vs(k, :4) = vs(k, 2:)
                vs(k, 5) = (v(k, i + 4))
                ps(k, :3) = ps(k, 2:)
                ps(k, 4) = vs(k, 3) + h * adjoint(cs(k, 1), cs(k, 2), cs(k, 4), cs(k, 5), &
                                                  vs(k, 2), vs(k, 3), vs(k, 4), vs(k, 5))
                p(k, i + 2) = ps(k, 4)
                q(k, i) = vs(k, 1) + h * adjoint(b(k, i - 2), b(k, i - 1), b(k, i + 1), &
                                                 b(k, i + 2), ps(k, 1), ps(k, 2), ps(k, 3), &
                                                 ps(k, 4))
            end do
        end do
    end subroutine adjoint_start

    !> The third stage, r = v + dt J(a)^T q, and the end of the step, whose last slope is J(x)^T r.
    pure subroutine adjoint_finish(m, dt, a, x, v, p, q, after)
        integer, value :: m
        real(dp), value :: dt
        real(dp), dimension(lanes, low:m + halo), intent(in) :: a, x, v, p, q
        real(dp), intent(inout) :: after(lanes, m)

        ! Windows: a and q from i to i + 4, and r from i - 1 to i + 2.
        real(dp) :: as(width, 5), qs(width, 5), rs(width, 4)
        integer :: i, k

        !$omp simd
        do k = 1, width
            as(k, 2:) = (a(k, 1:4))
            qs(k, 2:) = (q(k, 1:4))
            rs(k, 2:) = v(k, 0:2) + dt * adjoint(a(k, -2:0), a(k, -1:1), a(k, 1:3), a(k, 2:4), &
                                                 q(k, -1:1), q(k, 0:2), q(k, 1:3), q(k, 2:4))
        end do
        !GCC$ unroll 4
        do i = 1, m
            !$omp simd
            do k = 1, width
                as(k, :4) = as(k, 2:)
                as(k, 5) = (a(k, i + 4))
                qs(k, :4) = qs(k, 2:)
                qs(k, 5) = (q(k, i + 4))
                rs(k, :3) = rs(k, 2:)
                rs(k, 4) = v(k, i + 2) + dt * adjoint(as(k, 1), as(k, 2), as(k, 4), as(k, 5), &
                                                      qs(k, 2), qs(k, 3), qs(k, 4), qs(k, 5))
                after(k, i) = combined(v(k, i), p(k, i), qs(k, 1), rs(k, 2), dt / 6, &
                                       adjoint(x(k, i - 2), x(k, i - 1), x(k, i + 1), x(k, i + 2), &
                                               rs(k, 1), rs(k, 2), rs(k, 3), rs(k, 4)))
            end do
        end do
    end subroutine adjoint_finish

    !> `find_stages` and the adjoint's first stage, p = v + dt / 2 J(c)^T v, without storing c.
    pure subroutine adjoint_first_half(m, dt, forcing, x, v, a, b, p)
        integer, value :: m
        real(dp), value :: dt, forcing
        real(dp), dimension(lanes, low:m + halo), intent(in) :: x, v
        real(dp), intent(out) :: a(lanes, low:m + halo), b(lanes, low:m + halo), p(lanes, -12:m + 6)

        ! Windows: x to i + 5, a to i + 4, b to i + 3, and c and v to i + 2.
        real(dp) :: xs(lanes, 4), as(lanes, 4), bs(lanes, 4), cs(lanes, 5), vs(lanes, 4)
        integer :: i, k

        !$omp simd
        do k = 1, lanes
            xs(k, 2:) = (x(k, low:low + 2))
        end do
        as = 0
        bs = 0
        cs = 0
        vs = 0
        !GCC$ unroll 4
        do i = -12, m + 6
            !$omp simd
            do k = 1, lanes
                xs(k, :3) = xs(k, 2:)
                xs(k, 4) = (x(k, i + 5))
                as(k, :3) = as(k, 2:)
                as(k, 4) = xs(k, 3) + dt / 2 * rate(forcing, xs(k, 1), xs(k, 2), xs(k, 3), xs(k, 4))
                bs(k, :3) = bs(k, 2:)
                bs(k, 4) = xs(k, 2) + dt / 2 * rate(forcing, as(k, 1), as(k, 2), as(k, 3), as(k, 4))
                cs(k, :4) = cs(k, 2:)
                cs(k, 5) = xs(k, 1) + dt * rate(forcing, bs(k, 1), bs(k, 2), bs(k, 3), bs(k, 4))
                vs(k, :3) = vs(k, 2:)
                vs(k, 4) = (v(k, i + 2))
                a(k, i + 4) = as(k, 4)
                b(k, i + 3) = bs(k, 4)
                p(k, i) = vs(k, 2) + dt / 2 * adjoint(cs(k, 1), cs(k, 2), cs(k, 4), cs(k, 5), &
                                                      vs(k, 1), vs(k, 2), vs(k, 3), vs(k, 4))
            end do
        end do
    end subroutine adjoint_first_half

    !> The adjoint's stages q and r, and the end of its step. The first six turns fill the windows.
    pure subroutine adjoint_second_half(m, dt, x, v, a, b, p, after)
        integer, value :: m
        real(dp), value :: dt
        real(dp), dimension(lanes, low:m + halo), intent(in) :: x, v, a, b
        real(dp), intent(in) :: p(lanes, -12:m + 6)
        real(dp), intent(out) :: after(lanes, m)

        ! Windows: b and p to i + 6, a and q to i + 4, and x and r to i + 2.
        real(dp) :: bs(lanes, 5), ps(lanes, 4), as(lanes, 5), qs(lanes, 5), xs(lanes, 5), &
                    rs(lanes, 4)
        integer :: i, k

        !$omp simd
        do k = 1, lanes
            bs(k, 2:) = (b(k, -3:0))
            ps(k, 2:) = (p(k, -2:0))
            as(k, 2:) = (a(k, -5:-2))
            qs(k, 2:) = 0
            xs(k, 2:) = 0
            rs(k, 2:) = 0
        end do
        !GCC$ unroll 4
        do i = -5, m
            !$omp simd
            do k = 1, lanes
                bs(k, :4) = bs(k, 2:)
                bs(k, 5) = (b(k, i + 6))
                ps(k, :3) = ps(k, 2:)
                ps(k, 4) = (p(k, i + 6))
                qs(k, :4) = qs(k, 2:)
                qs(k, 5) = v(k, i + 4) + dt / 2 * adjoint(bs(k, 1), bs(k, 2), bs(k, 4), bs(k, 5), &
                                                          ps(k, 1), ps(k, 2), ps(k, 3), ps(k, 4))
                as(k, :4) = as(k, 2:)
                as(k, 5) = (a(k, i + 4))
                rs(k, :3) = rs(k, 2:)
                rs(k, 4) = v(k, i + 2) + dt * adjoint(as(k, 1), as(k, 2), as(k, 4), as(k, 5), &
                                                      qs(k, 2), qs(k, 3), qs(k, 4), qs(k, 5))
                xs(k, :4) = xs(k, 2:)
                xs(k, 5) = (x(k, i + 2))
                after(k, max(i, 1)) = combined(v(k, i), p(k, i), qs(k, 1), rs(k, 2), dt / 6, &
                                               adjoint(xs(k, 1), xs(k, 2), xs(k, 4), xs(k, 5), &
                                                       rs(k, 1), rs(k, 2), rs(k, 3), rs(k, 4)))
            end do
        end do
    end subroutine adjoint_second_half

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
