!> The local ensemble transform Kalman filter of Hunt, Kostelich and Szunyogh (2007).
!>
!> The observations are whitened once. Then each site is analysed on its own, so the order in
!> which threads take them does not matter. The sparse arguments are described in `pyda_sites`.
module pyda_letkf
    use pyda_base, only: dp, long, not_finite, out_of_memory, pieces, share_start, success, &
                         team_size, wp
    use pyda_blocks, only: block_length, block_rows, whiten_block
    use pyda_local_analysis, only: analyse_site
    use pyda_local_problem, only: lay_out, local_t, scratch_size
    use pyda_tiles, only: dot
    implicit none (type, external)
    private
    public :: analyse_sites, whiten_observations

    ! Sums of squares below this leave room for every later sum and product of them.
    real(dp), parameter :: largest_squares = 1.0e290_dp

contains

    !> S^T and d of `whiten_block`, with each observation's members together and padded by zeros.
    subroutine whiten_observations(predicted, values, variances, threads, whitened, innovation, &
                                   distance, status)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: whitened(:, :), innovation(:)
        real(dp), intent(out) :: distance  !! the norm of d
        integer, intent(out) :: status

        real(dp), allocatable :: work(:, :), squares(:)
        integer(long) :: m, k, blocks
        integer :: team, share

        m = size(predicted, 1, long)
        k = size(predicted, 2, long)
        blocks = pieces(m, block_length)
        team = team_size(threads, blocks, 32 * real(size(predicted, kind=long), dp))
        allocate (work(block_rows(m, 0_long) * (k + 1), team), squares(0:blocks - 1), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        if (team == 1) then
            call whiten_share(1)
        else
            !$omp parallel do num_threads(team)
            do share = 1, team
                call whiten_share(share)
            end do
        end if
        distance = sqrt(sum(innovation**2))
        if (.not. sum(squares) + distance**2 < largest_squares) status = not_finite

    contains

        subroutine whiten_share(share)
            integer, intent(in) :: share

            integer(long) :: b, skip, rows, i
            real(dp) :: total

            do b = share_start(share, team, blocks), share_start(share + 1, team, blocks) - 1
                skip = b * block_length
                rows = block_rows(m, skip)
                call whiten_block(predicted, values, variances, skip, int(rows), work(:, share))
                total = 0
                do i = 1, rows
                    whitened(:k, skip + i) = work(i:k * rows:rows, share)
                    whitened(k + 1:, skip + i) = 0
                    innovation(skip + i) = work(k * rows + i, share)
                    total = total &
                            + dot(size(whitened, 1), whitened(:, skip + i), whitened(:, skip + i))
                end do
                squares(b) = total
            end do
        end subroutine whiten_share

    end subroutine whiten_observations

    !> Analyse a run of sites in place. The states are `admissible`.
    subroutine analyse_sites(whitened, innovation, indptr, indices, weights, starts, entries, &
                             threads, states, status)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indptr(:), indices(:), starts(:), entries(:)
        integer, intent(in) :: threads
        real(wp), contiguous, intent(inout) :: states(:, :, :)  !! (n, members, times)
        integer, intent(out) :: status

        real(dp) :: products
        integer(long) :: sites, run
        integer :: team

        sites = size(indptr, kind=long) - 1
        products = indptr(sites + 1) - indptr(1) &
                   + 40.0_dp * (starts(sites + 1) - starts(1)) * size(states, 3, long)
        team = team_size(threads, sites, products * real(size(whitened, 1), dp)**2)
        ! Long runs keep threads off each other's cache lines; short ones balance clustered work.
        run = max(1_long, min(64_long, sites / (16 * team)))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_sites(status)
        !$omp end parallel

    contains

        subroutine take_sites(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: scratch(:)
            type(local_t) :: local
            integer(long) :: site, first, last

            allocate (scratch(scratch_size(size(whitened, 1))), stat=status)
            if (status /= 0) status = out_of_memory
            if (status == success) call lay_out(size(whitened, 1), scratch, local)
            !$omp do schedule(dynamic, run)
            do site = 1, sites
                if (status /= success) cycle
                first = indptr(site) + 1
                last = indptr(site + 1)
                call analyse_site(whitened, innovation, indices(first:last), weights(first:last), &
                                  entries(starts(site) + 1:starts(site + 1)), local, states, status)
            end do
        end subroutine take_sites

    end subroutine analyse_sites

end module pyda_letkf
