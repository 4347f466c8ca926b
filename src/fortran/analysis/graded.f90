!> Factorisations of S that stay accurate when its rows, the observations, differ vastly in size.
!>
!> Forming S^T S would round the ordinary observations away beside the very precise ones. The
!> errors of the methods here are relative to each row's own size.
module pyda_graded
    use pyda_base, only: dp, long, not_converged, out_of_memory, wp
    use pyda_blocks, only: block_length, block_rows, whiten_block
    use pyda_lapack, only: dgeqp3, dgesvj, dormqr
    implicit none (type, external)
    private
    public :: compress_observations, jacobi_svd

contains

    !> Replace [S d] by `members` rows with the same S^T S + anchor^2 1 1^T and the same S^T d.
    !>
    !> Each block is stacked under the rows so far, and reduced by Householder QR. Sorting the rows
    !> and pivoting the columns makes that stable row by row.
    subroutine compress_observations(predicted, values, variances, anchor, compressed, status)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        real(dp), intent(in) :: anchor
        real(dp), intent(out) :: compressed(:, :)  !! (members, members + 1)
        integer, intent(out) :: status

        real(dp), allocatable :: fresh(:), stack(:, :), sizes(:), tau(:), work(:)
        integer, allocatable :: order(:), pivots(:)
        integer(long) :: m, skip
        integer :: members, most, rows, height, j, info

        m = size(predicted, 1, long)
        members = size(predicted, 2)
        most = members + block_length
        allocate (fresh(block_length * (members + 1_long)), stack(most, members + 1), sizes(most), &
                  tau(members), work(64 * (members + 1)), order(most), pivots(members), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if

        compressed = 0
        compressed(1, :members) = anchor
        do skip = 0, m - 1, block_length
            rows = block_rows(m, skip)
            height = members + rows
            call whiten_block(predicted, values, variances, skip, rows, fresh)
            stack(:members, :) = compressed
            sizes = 0
            do j = 1, members + 1
                stack(members + 1:height, j) = fresh((j - 1) * rows + 1:j * rows)
                if (j <= members) sizes(:height) = max(sizes(:height), abs(stack(:height, j)))
            end do
            call order_descending(sizes(:height), order(:height))
            do j = 1, members + 1
                sizes(:height) = stack(order(:height), j)
                stack(:height, j) = sizes(:height)
            end do

            pivots = 0
            call dgeqp3(height, members, stack, most, pivots, tau, work, size(work), info)
            call dormqr("L", "T", height, 1, members, stack(:, :members), most, tau, &
                        stack(:, members + 1), most, work, size(work), info)
            compressed = 0
            do j = 1, members
                compressed(:j, pivots(j)) = stack(:j, j)
            end do
            compressed(:, members + 1) = stack(:members, members + 1)
        end do
    end subroutine compress_observations

    !> S^T = U diag(sigma) V^T by one-sided Jacobi rotations, for S with no more rows than columns.
    subroutine jacobi_svd(s, u, sigma, v, status)
        real(dp), intent(in) :: s(:, :)
        real(dp), contiguous, intent(out) :: u(:, :), sigma(:), v(:, :)
        integer, intent(out) :: status

        real(dp), allocatable :: work(:)
        integer :: members, rank, j, info

        rank = size(s, 1)
        members = size(s, 2)
        allocate (work(max(6, members + rank)), source=0.0_dp, stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        u = transpose(s)
        v = 0
        call dgesvj("G", "U", "V", members, rank, u, members, sigma, rank, v, rank, work, &
                    size(work), info)
        sigma = work(1) * sigma
        do j = 1, rank
            if (sigma(j) <= tiny(sigma)) u(:, j) = 0
        end do
        ! Repeated observations leave columns of pure rounding error, which may shrink for ever
        ! without becoming orthogonal. Beside the identity in I + S^T S they count for nothing.
        if (info /= 0) then
            if (.not. orthogonal(u(:, :count(sigma > epsilon(sigma))))) status = not_converged
        end if
    end subroutine jacobi_svd

    !> Whether unit columns are orthogonal to within rounding.
    pure logical function orthogonal(u)
        real(dp), intent(in) :: u(:, :)

        integer :: i, j

        orthogonal = .false.
        do j = 2, size(u, 2)
            do i = 1, j - 1
                if (.not. abs(dot_product(u(:, i), u(:, j))) <= 4 * size(u, 1) * epsilon(u)) return
            end do
        end do
        orthogonal = .true.
    end function orthogonal

    !> The permutation that sorts keys from largest to smallest, by Shell's method.
    pure subroutine order_descending(keys, order)
        real(dp), intent(in) :: keys(:)
        integer, intent(out) :: order(:)

        integer, parameter :: gaps(*) = [301, 132, 57, 23, 10, 4, 1]
        integer :: pass, i, j, moving

        do i = 1, size(keys)
            order(i) = i
        end do
        do pass = 1, size(gaps)
            do i = gaps(pass) + 1, size(keys)
                moving = order(i)
                do j = i, gaps(pass) + 1, -gaps(pass)
                    if (keys(order(j - gaps(pass))) >= keys(moving)) exit
                    order(j) = order(j - gaps(pass))
                end do
                order(j) = moving
            end do
        end do
    end subroutine order_descending

end module pyda_graded
