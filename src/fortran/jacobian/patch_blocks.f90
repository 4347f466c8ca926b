!> Products of a block of columns with a few vectors: the inner loops of the patch tangent.
!>
!> Columns are padded to a multiple of `tile`. They are stored in float32, and all arithmetic is in
!> float64. Vectors go four at a time on a float64 copy of the block, and the rest one at a time on
!> the block itself. Both ways add the same terms in the same order.
!>
!> gfortran keeps sums in registers only if it sees that a loop runs at least once, and if they are
!> not plainly copied: hence `max` in the bounds, and the additions of zero.
module pyda_patch_blocks
    use pyda_base, only: dp, long, sp
    use pyda_tiles, only: tile
    use pyda_width, only: lanes
    implicit none (type, external)
    private
    public :: add_columns, block_length, combine, dot_columns, widen

    integer, parameter, public :: group = 4  !! vectors that share each load of a column
    integer, parameter, public :: longest = 64  !! columns in a block

contains

    !> How many columns to take at once, so that their float64 copy stays in the first cache.
    pure integer function block_length(width)
        integer, intent(in) :: width

        block_length = max(8, min(longest, 2048 / width / 4 * 4))
    end function block_length

    !> Copy to float64.
    pure subroutine widen(length, x, wide)
        integer, intent(in) :: length
        real(sp), intent(in) :: x(length)
        real(dp), intent(out) :: wide(length)

        wide = real(x, dp)
    end subroutine widen

    !> sums(:width, r) = x a(:, r), added to what is there if `add`. Its columns are a stride apart.
    pure subroutine add_columns(width, m, rows, x, wide, a, add, stride, sums)
        integer, intent(in) :: width, m, rows
        real(sp), intent(in) :: x(width, m)
        real(dp), intent(in) :: wide(width, m)  !! x, if there is a group of rows
        real(dp), intent(in) :: a(longest, rows)
        logical, intent(in) :: add
        integer(long), intent(in) :: stride
        real(dp), intent(inout) :: sums(stride * (rows - 1) + width)

        integer :: r
        integer, parameter :: in_order(longest) = [(r, r=0, longest - 1)]

        do r = 0, rows - group, group
            call combine(width, m, size(wide, kind=long), wide, in_order, int(longest, long), &
                         a(1, r + 1), add, stride * (r + [0, 1, 2, 3]), size(sums, kind=long), sums)
        end do
        do r = rows / group * group, rows - 1
            if (.not. add) sums(stride * r + 1:stride * r + width) = 0
            call add_one(width, m, x, a(1, r + 1), sums(stride * r + 1))
        end do
    end subroutine add_columns

    !> Put four combinations of chosen columns of x in `sums`, after `skips`, or `add` them there.
    pure subroutine combine(width, m, length, x, chosen, stride, a, add, skips, room, sums)
        integer, intent(in) :: width, m
        integer, intent(in) :: chosen(m)  !! counted from 0
        integer(long), intent(in) :: length, stride, skips(group), room
        real(dp), intent(in) :: x(length)
        real(dp), intent(in) :: a(3 * stride + m)  !! each combination's m factors, a stride apart
        logical, intent(in) :: add
        real(dp), intent(inout) :: sums(room)

        real(dp) :: s(lanes, group)
        integer(long) :: at
        integer :: i, j, r, l

        if (m < 1) then
            do r = 1, group
                if (.not. add) sums(skips(r) + 1:skips(r) + width) = 0
            end do
            return
        end if
        do i = 0, width - 2 * lanes, 2 * lanes
            block
                real(dp) :: s(lanes, group), t(lanes, group)

                !GCC$ unroll 4
                do r = 1, group
                    !$omp simd
                    do l = 1, lanes
                        s(l, r) = merge(sums(skips(r) + i + l), 0.0_dp, add)
                        t(l, r) = merge(sums(skips(r) + i + lanes + l), 0.0_dp, add)
                    end do
                end do
                !GCC$ unroll 1
                do j = 1, m
                    at = int(chosen(j), long) * width + i
                    !GCC$ unroll 4
                    do r = 1, group
                        !$omp simd
                        do l = 1, lanes
                            s(l, r) = s(l, r) + a((r - 1) * stride + j) * x(at + l)
                            t(l, r) = t(l, r) + a((r - 1) * stride + j) * x(at + lanes + l)
                        end do
                    end do
                end do
                !GCC$ unroll 4
                do r = 1, group
                    !$omp simd
                    do l = 1, lanes
                        sums(skips(r) + i + l) = 0 + s(l, r)
                        sums(skips(r) + i + lanes + l) = 0 + t(l, r)
                    end do
                end do
            end block
        end do
        if (mod(width, 2 * lanes) == 0) return

        i = width - lanes
        !GCC$ unroll 4
        do r = 1, group
            !$omp simd
            do l = 1, lanes
                s(l, r) = merge(sums(skips(r) + i + l), 0.0_dp, add)
            end do
        end do
        !GCC$ unroll 1
        do j = 1, m
            at = int(chosen(j), long) * width + i
            !GCC$ unroll 4
            do r = 1, group
                !$omp simd
                do l = 1, lanes
                    s(l, r) = s(l, r) + a((r - 1) * stride + j) * x(at + l)
                end do
            end do
        end do
        !GCC$ unroll 4
        do r = 1, group
            !$omp simd
            do l = 1, lanes
                sums(skips(r) + i + l) = 0 + s(l, r)
            end do
        end do
    end subroutine combine

    !> sums <- sums + x a.
    pure subroutine add_one(width, m, x, a, sums)
        integer, intent(in) :: width, m
        real(sp), intent(in) :: x(width, m)
        real(dp), intent(in) :: a(m)
        real(dp), intent(inout) :: sums(width)

        real(dp) :: s
        integer :: i, j, l

        do j = 0, m - 4, 4
            !GCC$ unroll 1
            do i = 0, width - 1, tile
                !$omp simd private(s)
                do l = 1, tile
                    s = sums(i + l) + a(j + 1) * x(i + l, j + 1)
                    s = s + a(j + 2) * x(i + l, j + 2)
                    s = s + a(j + 3) * x(i + l, j + 3)
                    sums(i + l) = s + a(j + 4) * x(i + l, j + 4)
                end do
            end do
        end do
        do j = m / 4 * 4 + 1, m
            !GCC$ unroll 1
            do i = 0, width - 1, tile
                !$omp simd
                do l = 1, tile
                    sums(i + l) = sums(i + l) + a(j) * x(i + l, j)
                end do
            end do
        end do
    end subroutine add_one

    !> dots(:m, r) = x^T u(:width, r). The rest of `dots` is spoilt.
    pure subroutine dot_columns(width, m, rows, x, wide, stride, u, dots)
        integer, intent(in) :: width, m, rows
        real(sp), intent(in) :: x(width, m)
        real(dp), intent(in) :: wide(width, m)  !! x, if there is a group of rows
        integer(long), intent(in) :: stride
        real(dp), intent(in) :: u(stride * (rows - 1) + width)
        real(dp), intent(inout) :: dots(longest, rows)

        real(dp) :: shares(tile, longest, group)
        integer :: r, k

        do r = 0, rows - group, group
            call dot_four(width, m, wide, stride, u(stride * r + 1), shares)
            do k = 1, group
                call add_shares(m, shares(:, :, k), dots(:, r + k))
            end do
        end do
        do r = rows / group * group, rows - 1
            call dot_one(width, m, x, u(stride * r + 1), shares)
            call add_shares(m, shares, dots(:, r + 1))
        end do
    end subroutine dot_columns

    !> Each lane's share of the products of the columns with four vectors.
    pure subroutine dot_four(width, m, x, stride, u, shares)
        integer, intent(in) :: width, m
        integer(long), intent(in) :: stride
        real(dp), intent(in) :: x(width, m), u(3 * stride + width)
        real(dp), intent(out) :: shares(tile, longest, group)

        integer, parameter :: together = merge(4, 1, lanes == tile)  ! as the registers allow
        real(dp) :: s(tile, together, group)
        integer :: i, j, k, r, l

        do j = 0, m - 1, together
            s = 0
            !GCC$ unroll 1
            do i = 0, max(width - 1, 0), tile
                !GCC$ unroll 4
                do k = 1, together
                    !GCC$ unroll 4
                    do r = 1, group
                        !$omp simd
                        do l = 1, tile
                            s(l, k, r) = s(l, k, r) &
                                         + x(i + l, min(j + k, m)) * u((r - 1) * stride + i + l)
                        end do
                    end do
                end do
            end do
            !GCC$ unroll 4
            do r = 1, group
                !GCC$ unroll 4
                do k = 1, together
                    !$omp simd
                    do l = 1, tile
                        shares(l, j + k, r) = 0 + s(l, k, r)
                    end do
                end do
            end do
        end do
    end subroutine dot_four

    !> Each lane's share of the products of the columns with one vector.
    pure subroutine dot_one(width, m, x, u, shares)
        integer, intent(in) :: width, m
        real(sp), intent(in) :: x(width, m)
        real(dp), intent(in) :: u(width)
        real(dp), intent(out) :: shares(tile, longest)

        real(dp) :: s(tile, 4)
        integer :: i, j, k, l

        do j = 0, m - 1, 4
            s = 0
            !GCC$ unroll 1
            do i = 0, max(width - 1, 0), tile
                !GCC$ unroll 4
                do k = 1, 4
                    !$omp simd
                    do l = 1, tile
                        s(l, k) = s(l, k) + x(i + l, min(j + k, m)) * u(i + l)
                    end do
                end do
            end do
            !GCC$ unroll 4
            do k = 1, 4
                !$omp simd simdlen(4)
                do l = 1, tile
                    shares(l, j + k) = 0 + s(l, k)
                end do
            end do
        end do
    end subroutine dot_one

    !> Sum the lanes of each of m products, in pairs.
    pure subroutine add_shares(m, shares, dots)
        integer, intent(in) :: m
        real(dp), intent(inout) :: shares(tile * longest)
        real(dp), intent(inout) :: dots(longest)

        real(dp) :: halves(4 * tile), quarters(2 * tile)
        integer :: j, l

        j = (m + tile - 1) / tile * tile
        if (j > m) shares(tile * m + 1:tile * j) = 0
        do j = 0, m - 1, tile
            !$omp simd
            do l = 1, 4 * tile
                halves(l) = shares(tile * j + 2 * l - 1) + shares(tile * j + 2 * l)
            end do
            !$omp simd
            do l = 1, 2 * tile
                quarters(l) = halves(2 * l - 1) + halves(2 * l)
            end do
            !$omp simd
            do l = 1, tile
                dots(j + l) = quarters(2 * l - 1) + quarters(2 * l)
            end do
        end do
    end subroutine add_shares

end module pyda_patch_blocks
