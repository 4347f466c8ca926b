!> Work on a block of an ensemble: `rows` consecutive entries of every member, after the first
!> `skip`. A block fits in cache, so the kernels built on these read the ensemble only once.
module pyda_blocks
    use pyda_base, only: dp, long, pieces, team_size, wp
    implicit none (type, external)
    private
    public :: block_rows, admissible, admissible_block, centre_block, offset_block, whiten_block

    !> Long enough for the hardware to prefetch; with 40 members, two blocks fill 369 kB. It is
    !> a multiple of every tile, and no power of two, which would map members to one cache set.
    integer, parameter, public :: block_length = 576

contains

    !> The length of the block that follows the first `skip` of n entries.
    pure integer function block_rows(n, skip)
        integer(long), intent(in) :: n, skip

        block_rows = int(min(n - skip, int(block_length, long)))
    end function block_rows

    !> Whether each entry is within `limit` in every member, or else NaN in every member.
    logical function admissible(ensemble, limit, threads)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        real(wp), intent(in) :: limit
        integer, intent(in) :: threads

        ! Nothing is reused here, so longer runs of memory are read than elsewhere.
        integer, parameter :: run = 16 * block_length
        integer(long) :: n, skip
        integer :: team, rows

        n = size(ensemble, 1, long)
        if (n <= run) then
            admissible = admissible_block(ensemble, 0_long, int(n), limit)
            return
        end if
        team = team_size(threads, pieces(n, run), 4 * real(size(ensemble, kind=long), dp))
        admissible = .true.
        !$omp parallel do num_threads(team) private(rows) reduction(.and.: admissible)
        do skip = 0, n - 1, run
            rows = int(min(n - skip, int(run, long)))
            if (.not. admissible_block(ensemble, skip, rows, limit)) admissible = .false.
        end do
    end function admissible

    !> The test of `admissible`, on one block.
    pure logical function admissible_block(ensemble, skip, rows, limit)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows
        real(wp), intent(in) :: limit

        integer(long) :: i, faults
        integer :: member

        admissible_block = absolute_total(ensemble, skip, rows) <= limit
        if (admissible_block) return
        do member = 1, size(ensemble, 2)
            faults = 0
            do i = skip + 1, skip + rows
                ! Only NaN differs from itself.
                associate (x => ensemble(i, member), first => ensemble(i, 1))
                    faults = faults + merge(1_long, 0_long, abs(x) > limit) &
                             + merge(1_long, 0_long, (x /= x) .neqv. (first /= first))
                end associate
            end do
            if (faults > 0) return
        end do
        admissible_block = .true.
    end function admissible_block

    !> At least the sum of a block's absolute values. Memory serves eight members at once faster
    !> than one after another; the last group repeats a member to fill up.
    pure real(wp) function absolute_total(ensemble, skip, rows) result(total)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows

        integer(long) :: i
        integer :: first, k(8)

        total = 0
        do first = 1, size(ensemble, 2), size(k)
            k = min(first + [0, 1, 2, 3, 4, 5, 6, 7], size(ensemble, 2))
            !$omp simd reduction(+: total)
            do i = skip + 1, skip + rows
                total = total + (abs(ensemble(i, k(1))) + abs(ensemble(i, k(2))) &
                                 + abs(ensemble(i, k(3))) + abs(ensemble(i, k(4))) &
                                 + abs(ensemble(i, k(5))) + abs(ensemble(i, k(6))) &
                                 + abs(ensemble(i, k(7))) + abs(ensemble(i, k(8))))
            end do
        end do
    end function absolute_total

    !> Each member's difference from the first, which is exact when the spread is small.
    !> `bound` is at least the size of every value in the block, or else it is NaN.
    pure subroutine offset_block(ensemble, skip, rows, offsets, bound)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows
        real(wp), intent(out) :: offsets(rows, size(ensemble, 2))
        real(wp), intent(out) :: bound

        real(wp) :: first, a, b, c, d
        integer :: i, group, k(4)

        bound = 0
        do group = 1, size(ensemble, 2), size(k)
            k = min(group + [0, 1, 2, 3], size(ensemble, 2))  ! as in absolute_total
            !$omp simd private(first, a, b, c, d) reduction(+: bound)
            do i = 1, rows
                first = ensemble(skip + i, 1)
                a = ensemble(skip + i, k(1))
                b = ensemble(skip + i, k(2))
                c = ensemble(skip + i, k(3))
                d = ensemble(skip + i, k(4))
                offsets(i, k(1)) = a - first
                offsets(i, k(2)) = b - first
                offsets(i, k(3)) = c - first
                offsets(i, k(4)) = d - first
                bound = bound + ((abs(a) + abs(b)) + (abs(c) + abs(d)))
            end do
        end do
    end subroutine offset_block

    !> Anomalies, with errors relative to the spread however large the mean is.
    pure subroutine centre_block(ensemble, skip, rows, anomalies, shift)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows
        real(dp), intent(out) :: anomalies(rows, size(ensemble, 2))
        real(dp), intent(out) :: shift(rows)  !! the mean minus the first member

        real(dp) :: first, a, b, c, d, once(4)
        integer :: i, group, member, k(4)

        shift = 0
        do group = 1, size(ensemble, 2), size(k)
            k = min(group + [0, 1, 2, 3], size(ensemble, 2))  ! as in absolute_total
            once = merge(1, 0, k == group + [0, 1, 2, 3])
            !$omp simd private(first, a, b, c, d)
            do i = 1, rows
                first = ensemble(skip + i, 1)
                a = ensemble(skip + i, k(1)) - first
                b = ensemble(skip + i, k(2)) - first
                c = ensemble(skip + i, k(3)) - first
                d = ensemble(skip + i, k(4)) - first
                anomalies(i, k(1)) = a
                anomalies(i, k(2)) = b
                anomalies(i, k(3)) = c
                anomalies(i, k(4)) = d
                shift(i) = shift(i) + ((a + once(2) * b) + (once(3) * c + once(4) * d))
            end do
        end do
        shift = shift / size(ensemble, 2)
        do member = 1, size(ensemble, 2)
            anomalies(:, member) = anomalies(:, member) - shift
        end do
    end subroutine centre_block

    !> Rows of [S d] = R^(-1/2) [anomalies of predicted, values - mean] / sqrt(members - 1).
    pure subroutine whiten_block(predicted, values, variances, skip, rows, whitened)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer(long), intent(in) :: skip
        integer, intent(in) :: rows  !! at most block_length
        real(dp), intent(out) :: whitened(rows, size(predicted, 2) + 1)

        real(dp) :: shift(block_length), weight(block_length)
        integer :: members, column

        members = size(predicted, 2)
        call centre_block(predicted, skip, rows, whitened, shift)
        whitened(:, members + 1) = &
            (values(skip + 1:skip + rows) - predicted(skip + 1:skip + rows, 1)) - shift(:rows)
        associate (variance => variances(skip + 1:skip + rows))
            ! Any variance that is not positive and finite spoils the result, so that it is noticed.
            weight(:rows) = 1 / (sqrt(variance) * sqrt(members - 1.0_dp)) + 0 * variance
        end associate
        do column = 1, members + 1
            whitened(:, column) = whitened(:, column) * weight(:rows)
        end do
    end subroutine whiten_block

end module pyda_blocks
