!> Linear combinations of members: X <- X T, with T dense or the identity plus a low rank.
!>
!> Only the members' differences from the first go through the product. So rounding errors scale
!> with the spread, not with the mean, and an entry on which the members agree is kept exactly.
module pyda_transform
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: dp, long, not_finite, out_of_memory, pieces, share_start, team_size, &
                         to_alignment, wp
    use pyda_blocks, only: admissible, admissible_block, block_length, block_rows, offset_block
    use pyda_lapack, only: gemm => dgemm
    use pyda_mixing, only: mix_block, pack_block, tile, worth_packing
    implicit none (type, external)
    private
    public :: apply_transform, multiply

contains

    !> states(:, :, t) = source(:, :, t) T for each time t, in place if `source` is absent.
    !>
    !> Without `coefficients`, T = weights. Its columns sum to `totals`, by default to one.
    !> With them, T = I + weights coefficients^T, and the columns of `weights` sum to zero.
    !>
    !> The status is not_finite if the input is not `admissible`, or so large that it might
    !> overflow. A `guarded` call reads the input twice, so that a failure leaves `states` intact.
    !> Any other call with a `source` must be given `states` full of zeros.
    subroutine apply_transform(weights, guarded, threads, states, status, source, coefficients, &
                               totals)
        real(dp), contiguous, intent(in) :: weights(:, :)  !! (members, rank)
        logical, intent(in) :: guarded
        integer, intent(in) :: threads
        real(wp), contiguous, target, intent(inout) :: states(:, :, :)  !! (n, members, times)
        integer, intent(out) :: status
        real(wp), contiguous, target, optional, intent(in) :: source(:, :, :)
        real(dp), contiguous, optional, intent(in) :: coefficients(:, :), totals(:)

        real(wp), contiguous, pointer :: input(:, :, :)
        real(wp), allocatable, target :: offsets(:, :)
        real(wp), allocatable :: projected(:, :), mixing(:, :), basis(:, :)
        real(wp) :: limit, keep
        real(dp) :: growth
        integer(long) :: n, blocks, tasks, time
        integer :: members, rank, thin, rows, team, worker
        logical :: packing

        input => states
        if (present(source)) input => source
        n = size(input, 1, long)
        members = size(weights, 1)
        rank = size(weights, 2)
        blocks = pieces(n, block_length)
        tasks = blocks * size(input, 3, long)

        growth = 4 * (1 + absolute_sum(weights))
        if (present(coefficients)) growth = growth * (1 + absolute_sum(coefficients))
        limit = real(huge(limit) / growth, wp)
        status = not_finite
        if (limit < 1) return  ! the weights themselves overflow
        if (guarded) then
            do time = 1, size(input, 3, long)
                if (.not. admissible(input(:, :, time), limit, threads)) return
            end do
        end if

        ! Adding to zeros spares BLAS a pass of its own to clear them.
        keep = merge(1, 0, present(source) .and. .not. guarded)
        team = team_size(threads, tasks, real(size(input, kind=long), dp) * (2 * rank + 8))
        rows = block_rows(n, 0_long)
        thin = merge(rank, 0, present(coefficients))
        packing = worth_packing(members) .and. .not. present(coefficients)
        allocate (offsets((rows + tile) * (members + 1_long), team), &
                  projected(rows * int(thin, long), team), mixing(rank, members), &
                  basis(members, thin), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        if (present(coefficients)) then
            basis = real(weights, wp)
            mixing = real(transpose(coefficients), wp)
        else
            ! The first member is added within the product: last, so that it is rounded only once.
            mixing(:members - 1, :) = real(weights(2:, :), wp)
            mixing(members, :) = 1
            if (present(totals)) mixing(members, :) = real(totals, wp)
        end if

        if (team == 1) then
            call take_share(1, status)
        else
            !$omp parallel do num_threads(team) reduction(max: status)
            do worker = 1, team
                call take_share(worker, status)
            end do
        end if

    contains

        subroutine take_share(worker, status)
            integer, intent(in) :: worker
            integer, intent(inout) :: status

            real(wp) :: bound
            integer(long) :: task, time, skip
            integer :: rows, start

            start = 1 + to_alignment(c_loc(offsets(1, worker)), storage_size(offsets))
            do task = share_start(worker, team, tasks), share_start(worker + 1, team, tasks) - 1
                time = task / blocks + 1
                skip = mod(task, blocks) * block_length
                rows = block_rows(n, skip)
                if (packing) then
                    call pack_block(input(:, :, time), skip, rows, offsets(start:, worker), bound)
                else
                    call offset_block(input(:, :, time), skip, rows, offsets(start:, worker), bound)
                end if
                if (.not. (guarded .or. bound <= limit)) then
                    if (.not. admissible_block(input(:, :, time), skip, rows, limit)) then
                        status = not_finite
                        exit
                    end if
                end if
                call apply_block(time, skip, rows, offsets(start:, worker), projected(:, worker))
            end do
        end subroutine take_share

        subroutine apply_block(time, skip, rows, offsets, projected)
            integer(long), intent(in) :: time, skip
            integer, intent(in) :: rows
            real(wp), intent(inout) :: offsets(rows, members + 1)
            real(wp), contiguous, intent(out) :: projected(:)

            if (present(coefficients)) then
                if (present(source)) then
                    states(skip + 1:skip + rows, :, time) = source(skip + 1:skip + rows, :, time)
                end if
                call gemm("N", "N", rows, rank, members, 1.0_wp, offsets, rows, basis, members, &
                          0.0_wp, projected, rows)
                call multiply(n, skip, rows, projected, mixing, 1.0_wp, states(:, :, time))
            else if (packing) then
                call mix_block(skip, rows, offsets, mixing, states(:, :, time))
            else
                offsets(:, members + 1) = input(skip + 1:skip + rows, 1, time)
                call multiply(n, skip, rows, offsets(:, 2:), mixing, keep, states(:, :, time))
            end if
        end subroutine apply_block

    end subroutine apply_transform

    !> block = a b + keep * block, written straight into the states.
    subroutine multiply(n, skip, rows, a, b, keep, states)
        integer(long), intent(in) :: n, skip
        integer, intent(in) :: rows
        real(wp), contiguous, intent(in) :: b(:, :)
        real(wp), intent(in) :: a(rows, size(b, 1)), keep
        real(wp), intent(inout) :: states(n, size(b, 2))

        integer :: rank, member

        rank = size(b, 1)
        if (n <= huge(rows)) then
            call gemm("N", "N", rows, size(b, 2), rank, 1.0_wp, a, rows, b, rank, keep, &
                      states(skip + 1, 1), int(n))
        else  ! BLAS cannot step so far from one member to the next
            do member = 1, size(b, 2)
                call gemm("N", "N", rows, 1, rank, 1.0_wp, a, rows, b(:, member), rank, keep, &
                          states(skip + 1, member), rows)
            end do
        end if
    end subroutine multiply

    pure real(dp) function absolute_sum(matrix) result(total)
        real(dp), contiguous, intent(in) :: matrix(:, :)

        integer :: i, j

        total = 0
        do j = 1, size(matrix, 2)
            !$omp simd reduction(+: total)
            do i = 1, size(matrix, 1)
                total = total + abs(matrix(i, j))
            end do
        end do
    end function absolute_sum

end module pyda_transform
