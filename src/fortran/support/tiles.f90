!> Products of matrices so small that calling BLAS would cost as much as the arithmetic.
!>
!> Columns are padded with zeros to a multiple of `tile`, so that loops have no remainders. Each
!> keeps 32 independent sums, which fill the vector registers and hide the latency of an addition.
module pyda_tiles
    use pyda_base, only: dp
    implicit none (type, external)
    private
    public :: add_gram, add_product, dot, mirror, padded

    integer, parameter, public :: tile = 8

contains

    !> The next multiple of the tile.
    elemental integer function padded(length)
        integer, intent(in) :: length

        padded = (length + tile - 1) / tile * tile
    end function padded

    !> gram <- gram + a a^T, in the tiles that touch the upper triangle.
    pure subroutine add_gram(n, columns, a, gram)
        integer, intent(in) :: n, columns
        real(dp), intent(in) :: a(n, columns)
        real(dp), intent(inout) :: gram(n, n)

        real(dp) :: sums(tile, 4)
        integer :: i, j, column, lane

        do j = 0, n - 1, 4
            do i = 0, j, tile
                sums = gram(i + 1:i + tile, j + 1:j + 4)
                do column = 1, columns
                    !$omp simd
                    do lane = 1, tile
                        sums(lane, 1) = sums(lane, 1) + a(i + lane, column) * a(j + 1, column)
                        sums(lane, 2) = sums(lane, 2) + a(i + lane, column) * a(j + 2, column)
                        sums(lane, 3) = sums(lane, 3) + a(i + lane, column) * a(j + 3, column)
                        sums(lane, 4) = sums(lane, 4) + a(i + lane, column) * a(j + 4, column)
                    end do
                end do
                gram(i + 1:i + tile, j + 1:j + 4) = sums
            end do
        end do
    end subroutine add_gram

    !> Fill in the tiles that `add_gram` leaves out.
    pure subroutine mirror(n, gram)
        integer, intent(in) :: n
        real(dp), intent(inout) :: gram(n, n)

        integer :: i, j, lane

        do j = 0, n - 1, tile
            do i = j + tile + 1, n
                do lane = 1, tile
                    gram(i, j + lane) = gram(j + lane, i)
                end do
            end do
        end do
    end subroutine mirror

    !> result = start + a x, where `columns` is padded too.
    pure subroutine add_product(n, columns, a, x, start, result)
        integer, intent(in) :: n, columns
        real(dp), intent(in) :: a(n, columns), x(columns), start(n)
        real(dp), intent(out) :: result(n)

        real(dp) :: sums(tile, 4)
        integer :: i, j, lane

        do i = 0, n - 1, tile
            sums(:, 1) = start(i + 1:i + tile)
            sums(:, 2:) = 0
            do j = 0, columns - 1, 4
                !$omp simd
                do lane = 1, tile
                    sums(lane, 1) = sums(lane, 1) + a(i + lane, j + 1) * x(j + 1)
                    sums(lane, 2) = sums(lane, 2) + a(i + lane, j + 2) * x(j + 2)
                    sums(lane, 3) = sums(lane, 3) + a(i + lane, j + 3) * x(j + 3)
                    sums(lane, 4) = sums(lane, 4) + a(i + lane, j + 4) * x(j + 4)
                end do
            end do
            result(i + 1:i + tile) = (sums(:, 1) + sums(:, 2)) + (sums(:, 3) + sums(:, 4))
        end do
    end subroutine add_product

    !> The inner product of two padded vectors.
    pure real(dp) function dot(n, x, y)
        integer, intent(in) :: n
        real(dp), intent(in) :: x(n), y(n)

        real(dp) :: sums(tile)
        integer :: i, lane

        sums = 0
        do i = 0, n - 1, tile
            !$omp simd
            do lane = 1, tile
                sums(lane) = sums(lane) + x(i + lane) * y(i + lane)
            end do
        end do
        sums(:4) = sums(:4) + sums(5:)
        dot = (sums(1) + sums(3)) + (sums(2) + sums(4))
    end function dot

end module pyda_tiles
