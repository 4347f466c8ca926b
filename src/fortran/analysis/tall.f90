!> Reductions and products of a tall matrix A, a block of rows at a time.
!>
!> A is `factor` times the array given, or times its transpose if the array is wider than tall.
!> As in pyda_products, blocks are dealt into shares that do not depend on the number of threads.
module pyda_tall
    use pyda_base, only: dp, long, out_of_memory, pieces, share_start, team_size
    use pyda_blocks, only: block_length, block_rows
    use pyda_gram, only: add_inner_products
    use pyda_lapack, only: dtpqrt
    use pyda_transform, only: multiply
    implicit none (type, external)
    private
    public :: reduce_rows, combine_columns

    integer, parameter :: most_shares = 64
    integer, parameter :: widest_panel = 8  ! reflections applied together

contains

    !> The upper triangle of A^T A; or, by Householder reflections, that of R in A = Q R.
    subroutine reduce_rows(array, factor, householder, threads, triangle, status)
        real(dp), contiguous, intent(in) :: array(:, :)
        real(dp), intent(in) :: factor
        logical, intent(in) :: householder
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: triangle(:, :)
        integer, intent(out) :: status

        real(dp), allocatable :: parts(:, :, :), scratch(:, :), work(:, :, :)
        integer(long) :: height, blocks, task
        integer :: p, panel, shares, share, team, worker, rows

        height = maxval(shape(array, long))
        p = size(triangle, 1)
        panel = min(p, widest_panel)
        blocks = pieces(height, block_length)
        shares = int(max(1_long, min(blocks, height / p / 16, int(most_shares, long))))
        team = team_size(threads, int(shares, long), real(height, dp) * p * (p + 8))
        allocate (parts(p, p, shares), scratch(block_rows(height, 0_long) * int(p, long), team), &
                  work(panel * p, 2, team), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if

        !$omp parallel do num_threads(team) private(share, task, rows)
        do worker = 1, team
            do share = worker, shares, team
                parts(:, :, share) = 0
                do task = share_start(share, shares, blocks), &
                    share_start(share + 1, shares, blocks) - 1
                    rows = block_rows(height, task * block_length)
                    call load_block(array, factor, task * block_length, rows, scratch(:, worker))
                    if (householder) then
                        call reflect(rows, scratch(:, worker), parts(:, :, share), worker)
                    else
                        call add_inner_products(rows, p, scratch(:, worker), parts(:, :, share))
                    end if
                end do
            end do
        end do

        triangle = parts(:, :, 1)
        do share = 2, shares
            if (householder) then
                call reflect(p, parts(:, :, share), triangle, 1)
            else
                triangle = triangle + parts(:, :, share)
            end if
        end do

    contains

        !> Replace r by the triangular factor of r stacked on a block, which is destroyed.
        subroutine reflect(rows, block, r, worker)
            integer, intent(in) :: rows, worker
            real(dp), intent(inout) :: block(rows, p), r(p, p)

            integer :: info

            call dtpqrt(rows, p, 0, panel, r, p, block, rows, work(:, 1, worker), panel, &
                        work(:, 2, worker), info)
        end subroutine reflect

    end subroutine reduce_rows

    !> columns = factor source weights, for `columns` full of zeros and a tall `source`. Without a
    !> source, `columns` is its own.
    subroutine combine_columns(factor, weights, threads, columns, status, source)
        real(dp), intent(in) :: factor
        real(dp), contiguous, intent(in) :: weights(:, :)
        integer, intent(in) :: threads
        real(dp), contiguous, target, intent(inout) :: columns(:, :)
        integer, intent(out) :: status
        real(dp), contiguous, target, optional, intent(in) :: source(:, :)

        real(dp), contiguous, pointer :: input(:, :)
        real(dp), allocatable :: scratch(:, :)
        real(dp) :: keep
        integer(long) :: n, blocks, task, skip
        integer :: team, worker, rows

        input => columns
        if (present(source)) input => source
        keep = merge(1, 0, present(source))  ! adding to zeros spares BLAS a pass to clear them
        n = size(columns, 1, long)
        blocks = pieces(n, block_length)
        team = team_size(threads, blocks, 2 * real(n, dp) * size(weights, kind=long))
        allocate (scratch(block_rows(n, 0_long) * size(weights, 1, long), team), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if

        !$omp parallel do num_threads(team) private(task, skip, rows)
        do worker = 1, team
            do task = share_start(worker, team, blocks), share_start(worker + 1, team, blocks) - 1
                skip = task * block_length
                rows = block_rows(n, skip)
                call load_block(input, factor, skip, rows, scratch(:, worker))
                call multiply(n, skip, rows, scratch(:, worker), weights, keep, columns)
            end do
        end do
    end subroutine combine_columns

    !> The rows of A that follow the first `skip`.
    pure subroutine load_block(array, factor, skip, rows, block)
        real(dp), contiguous, intent(in) :: array(:, :)
        real(dp), intent(in) :: factor
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows
        real(dp), intent(out) :: block(rows, min(size(array, 1, long), size(array, 2, long)))

        integer :: i, first, k(4)

        if (size(array, 1, long) < size(array, 2, long)) then
            block = factor * transpose(array(:, skip + 1:skip + rows))
            return
        end if
        ! Memory serves several columns at once faster than one after another.
        do first = 1, size(block, 2), size(k)
            k = min(first + [0, 1, 2, 3], size(block, 2))
            !$omp simd
            do i = 1, rows
                block(i, k(1)) = factor * array(skip + i, k(1))
                block(i, k(2)) = factor * array(skip + i, k(2))
                block(i, k(3)) = factor * array(skip + i, k(3))
                block(i, k(4)) = factor * array(skip + i, k(4))
            end do
        end do
    end subroutine load_block

end module pyda_tall
