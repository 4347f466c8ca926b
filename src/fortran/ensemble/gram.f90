!> The inner products of a block's columns.
module pyda_gram
    use pyda_base, only: dp
    use pyda_lapack, only: dsyrk
    use pyda_width, only: lanes
    implicit none (type, external)
    private
    public :: add_inner_products

contains

    !> Add block^T block to the upper triangle of `total`.
    !>
    !> BLAS spends most of its time copying so narrow a block. With AVX-512's 32 registers, sums
    !> over four columns by four need no copy.
    subroutine add_inner_products(rows, p, block, total)
        integer, intent(in) :: rows, p
        real(dp), intent(in) :: block(rows, p)
        real(dp), intent(inout) :: total(p, p)

        real(dp) :: partial(lanes, 4, 4)
        integer :: whole, left, right, i, j

        if (lanes < 8 .or. p > 128 .or. rows < 16 * lanes) then
            call dsyrk("U", "T", p, rows, 1.0_dp, block, rows, 1.0_dp, total, p)
            return
        end if
        whole = rows / lanes * lanes
        do right = 0, p - 1, 4
            do left = 0, right, 4
                call sum_tile(rows, p, block, min(left + [1, 2, 3, 4], p), &
                              min(right + [1, 2, 3, 4], p), partial)
                do j = right + 1, min(right + 4, p)
                    do i = left + 1, min(left + 4, j)
                        total(i, j) = total(i, j) + (sum(partial(:, i - left, j - right)) &
                                      + sum(block(whole + 1:, i) * block(whole + 1:, j)))
                    end do
                end do
            end do
        end do
    end subroutine add_inner_products

    !> Each lane's share of the products of columns a with columns b, over whole vectors.
    pure subroutine sum_tile(rows, p, x, a, b, sums)
        integer, intent(in) :: rows, p, a(4), b(4)
        real(dp), intent(in) :: x(rows, p)
        real(dp), intent(out) :: sums(lanes, 4, 4)

        integer :: skip, l, j

        sums = 0
        do skip = 0, rows - lanes, lanes
            !GCC$ unroll 4
            do j = 1, 4
                !$omp simd
                do l = 1, lanes
                    sums(l, 1, j) = sums(l, 1, j) + x(skip + l, a(1)) * x(skip + l, b(j))
                    sums(l, 2, j) = sums(l, 2, j) + x(skip + l, a(2)) * x(skip + l, b(j))
                    sums(l, 3, j) = sums(l, 3, j) + x(skip + l, a(3)) * x(skip + l, b(j))
                    sums(l, 4, j) = sums(l, 4, j) + x(skip + l, a(4)) * x(skip + l, b(j))
                end do
            end do
        end do
    end subroutine sum_tile

end module pyda_gram
