!> The mean, spread and anomalies of an ensemble, each in one pass over memory.
module pyda_ensemble
    use pyda_base, only: dp, long, not_finite, out_of_memory, pieces, share_start, success, &
                         team_size, wp
    use pyda_blocks, only: admissible, block_length, block_rows, centre_block
    implicit none (type, external)
    private
    public :: moments, combine_anomalies

contains

    !> The mean, and the standard deviation with divisor members - 1.
    subroutine moments(ensemble, threads, mean, deviation, status)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: mean(:), deviation(:)
        integer, intent(out) :: status

        real(dp), allocatable :: scratch(:, :)
        integer(long) :: n, blocks
        integer :: members, team, worker

        n = size(ensemble, 1, long)
        members = size(ensemble, 2)
        blocks = pieces(n, block_length)
        call prepare(ensemble, threads, team, scratch, status)
        if (status /= success) return

        if (team == 1) then
            call take_share(1)
        else
            !$omp parallel do num_threads(team)
            do worker = 1, team
                call take_share(worker)
            end do
        end if

    contains

        subroutine take_share(worker)
            integer, intent(in) :: worker

            integer(long) :: task

            do task = share_start(worker, team, blocks), share_start(worker + 1, team, blocks) - 1
                call reduce(task * block_length, block_rows(n, task * block_length), &
                            scratch(:, worker))
            end do
        end subroutine take_share

        subroutine reduce(skip, rows, anomalies)
            integer(long), intent(in) :: skip
            integer, intent(in) :: rows
            real(dp), intent(out) :: anomalies(rows, members)

            real(dp) :: shift(block_length), squares(block_length)
            integer :: member

            call centre_block(ensemble, skip, rows, anomalies, shift)
            squares(:rows) = 0
            do member = 1, members
                squares(:rows) = squares(:rows) + anomalies(:, member)**2
            end do
            mean(skip + 1:skip + rows) = ensemble(skip + 1:skip + rows, 1) + shift(:rows)
            deviation(skip + 1:skip + rows) = sqrt(squares(:rows) / (members - 1))
        end subroutine reduce

    end subroutine moments

    !> ensemble = keep * source + gain * (anomalies of source), in place if `source` is absent.
    !>
    !> (0, 1) gives the anomalies, and (1, factor - 1) inflates. On failure nothing is written.
    subroutine combine_anomalies(keep, gain, threads, ensemble, status, source)
        real(dp), intent(in) :: keep, gain
        integer, intent(in) :: threads
        real(wp), contiguous, target, intent(inout) :: ensemble(:, :)
        integer, intent(out) :: status
        real(wp), contiguous, target, optional, intent(in) :: source(:, :)

        real(wp), contiguous, pointer :: input(:, :)
        real(wp) :: limit
        real(dp), allocatable :: scratch(:, :)
        integer(long) :: n, blocks
        integer :: members, team, worker

        input => ensemble
        if (present(source)) input => source
        n = size(input, 1, long)
        members = size(input, 2)
        blocks = pieces(n, block_length)
        status = not_finite
        limit = real(huge(limit) / 4 / (members + abs(gain)), wp)
        if (.not. admissible(input, limit, threads)) return
        call prepare(input, threads, team, scratch, status)
        if (status /= success) return

        if (team == 1) then
            call take_share(1)
        else
            !$omp parallel do num_threads(team)
            do worker = 1, team
                call take_share(worker)
            end do
        end if

    contains

        subroutine take_share(worker)
            integer, intent(in) :: worker

            integer(long) :: task

            do task = share_start(worker, team, blocks), share_start(worker + 1, team, blocks) - 1
                call combine(task * block_length, block_rows(n, task * block_length), &
                             scratch(:, worker))
            end do
        end subroutine take_share

        subroutine combine(skip, rows, anomalies)
            integer(long), intent(in) :: skip
            integer, intent(in) :: rows
            real(dp), intent(out) :: anomalies(rows, members)

            real(dp) :: shift(block_length)
            integer :: member

            call centre_block(input, skip, rows, anomalies, shift)
            do member = 1, members
                call blend(keep, input(skip + 1:skip + rows, member), gain, anomalies(:, member))
                ensemble(skip + 1:skip + rows, member) = real(anomalies(:, member), wp)
            end do
        end subroutine combine

    end subroutine combine_anomalies

    !> Apart from its caller, since gfortran vectorises no loop that reads through a pointer.
    pure subroutine blend(keep, source, gain, anomalies)
        real(dp), intent(in) :: keep, gain
        real(wp), contiguous, intent(in) :: source(:)
        real(dp), contiguous, intent(inout) :: anomalies(:)

        anomalies = keep * source + gain * anomalies
    end subroutine blend

    !> Choose the number of threads, and give each the room for one block.
    subroutine prepare(ensemble, threads, team, scratch, status)
        real(wp), intent(in) :: ensemble(:, :)
        integer, intent(in) :: threads
        integer, intent(out) :: team
        real(dp), allocatable, intent(out) :: scratch(:, :)
        integer, intent(out) :: status

        integer(long) :: n

        n = size(ensemble, 1, long)
        team = team_size(threads, pieces(n, block_length), 8 * real(size(ensemble, kind=long), dp))
        allocate (scratch(block_rows(n, 0_long) * size(ensemble, 2, long), team), stat=status)
        if (status /= 0) status = out_of_memory
    end subroutine prepare

end module pyda_ensemble
