!> The product of a block of an ensemble with a small matrix, on tiles held in vector registers.
!>
!> BLAS would copy the block once more and clear the result first, which with a few dozen members
!> costs half as much as the arithmetic. Every entry meets the same instructions wherever it lies.
module pyda_mixing
    use pyda_base, only: long, wp
    use pyda_width, only: fused_multiply_add, lanes
    implicit none (type, external)
    private
    public :: mix_block, pack_block, worth_packing

    !> Rows in a tile. With four members, that is 8 of AVX2's 16 registers, or 16 of AVX-512's 32.
    integer, parameter, public :: tile = merge(4, 2, lanes == 8) * lanes * 64 / storage_size(1.0_wp)

contains

    !> BLAS wins where it has wider instructions than this build, where a tile is short (float64 on
    !> AVX2), and once the matrix is large.
    pure logical function worth_packing(members)
        integer, intent(in) :: members

        worth_packing = fused_multiply_add .and. tile >= 16 .and. members <= 128
    end function worth_packing

    !> As `offset_block`, tile by tile, with the first member itself in the last place.
    pure subroutine pack_block(ensemble, skip, rows, packed, bound)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows
        real(wp), intent(out) :: packed(tile, size(ensemble, 2), (rows + tile - 1) / tile)
        real(wp), intent(out) :: bound

        real(wp) :: sizes(tile), first, a, b, c, d
        integer(long) :: start
        integer :: members, whole, rest, group, t, i, k(4)

        members = size(ensemble, 2)
        whole = rows / tile
        rest = rows - whole * tile
        sizes = 0
        do t = 1, whole
            packed(:, members, t) = ensemble(skip + (t - 1) * tile + 1:skip + t * tile, 1)
            sizes = sizes + abs(packed(:, members, t))
        end do
        do group = 2, members, size(k)
            k = min(group + [0, 1, 2, 3], members)
            do t = 1, whole
                start = skip + (t - 1) * tile
                !$omp simd private(first, a, b, c, d)
                do i = 1, tile
                    first = packed(i, members, t)
                    a = ensemble(start + i, k(1))
                    b = ensemble(start + i, k(2))
                    c = ensemble(start + i, k(3))
                    d = ensemble(start + i, k(4))
                    packed(i, k(1) - 1, t) = a - first
                    packed(i, k(2) - 1, t) = b - first
                    packed(i, k(3) - 1, t) = c - first
                    packed(i, k(4) - 1, t) = d - first
                    sizes(i) = sizes(i) + ((abs(a) + abs(b)) + (abs(c) + abs(d)))
                end do
            end do
        end do
        if (rest > 0) then
            associate (tail => ensemble(skip + whole * tile + 1:skip + rows, :))
                packed(:, :, whole + 1) = 0
                do i = 1, members
                    packed(:rest, max(i - 1, 1), whole + 1) = tail(:, i) - tail(:, 1)
                    sizes(:rest) = sizes(:rest) + abs(tail(:, i))
                end do
                packed(:rest, members, whole + 1) = tail(:, 1)
            end associate
        end if
        bound = sum(sizes)
    end subroutine pack_block

    !> The block of `states` = packed mixing.
    pure subroutine mix_block(skip, rows, packed, mixing, states)
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows
        real(wp), contiguous, intent(in) :: mixing(:, :)
        real(wp), intent(in) :: packed(tile, size(mixing, 1), (rows + tile - 1) / tile)
        real(wp), contiguous, intent(inout) :: states(:, :)

        real(wp) :: sums(tile, 4)
        integer(long) :: start
        integer :: members, group, t, i, j, k(4)

        members = size(mixing, 1)
        do t = 1, size(packed, 3)
            do group = 1, members, size(k)
                k = min(group + [0, 1, 2, 3], members)
                call mix_tile(members, packed(:, :, t), mixing(:, k(1)), mixing(:, k(2)), &
                              mixing(:, k(3)), mixing(:, k(4)), sums)
                start = skip + (t - 1) * tile
                do j = 1, size(k)
                    if (t * tile > rows) then
                        states(start + 1:skip + rows, k(j)) = sums(:rows - (t - 1) * tile, j)
                        cycle
                    end if
                    !$omp simd
                    do i = 1, tile
                        states(start + i, k(j)) = sums(i, j)
                    end do
                end do
            end do
        end do
    end subroutine mix_block

    pure subroutine mix_tile(members, x, a, b, c, d, sums)
        integer, intent(in) :: members
        real(wp), intent(in) :: x(tile, members), a(members), b(members), c(members), d(members)
        real(wp), intent(out) :: sums(tile, 4)

        integer :: i, j

        !$omp simd
        do i = 1, tile
            sums(i, 1) = x(i, 1) * a(1)
            sums(i, 2) = x(i, 1) * b(1)
            sums(i, 3) = x(i, 1) * c(1)
            sums(i, 4) = x(i, 1) * d(1)
        end do
        do j = 2, members
            !$omp simd
            do i = 1, tile
                sums(i, 1) = sums(i, 1) + x(i, j) * a(j)
                sums(i, 2) = sums(i, 2) + x(i, j) * b(j)
                sums(i, 3) = sums(i, 3) + x(i, j) * c(j)
                sums(i, 4) = sums(i, 4) + x(i, j) * d(j)
            end do
        end do
    end subroutine mix_tile

end module pyda_mixing
