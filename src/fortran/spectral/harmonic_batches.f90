!> Spherical-harmonic transforms of any number of separate fields, divided among threads.
!>
!> Each field is a column: its grid, or the real and imaginary part of each coefficient in turn.
module pyda_harmonic_batches
    use pyda_base, only: dp, long, not_finite, out_of_memory, pieces, share_start, success, &
                         team_size
    use pyda_harmonic_plan, only: plan_t
    use pyda_harmonic_series, only: differentiate, extend, truncate, wind_series
    use pyda_harmonic_sweeps, only: analyse, divide, scratch_size, scratch_t, synthesise
    use pyda_lanes, only: interleave, lanes, separate
    implicit none (type, external)
    private
    public :: transform_batch

contains

    !> Transform scalars x to y or, given x2 and y2, between (vorticity, divergence) and (u, v).
    subroutine transform_batch(plan, synthesis, threads, x, y, status, x2, y2)
        type(plan_t), intent(in) :: plan
        logical, intent(in) :: synthesis  !! from coefficients to grids, or else the reverse
        integer, intent(in) :: threads
        real(dp), contiguous, intent(in) :: x(:, :)
        real(dp), contiguous, intent(out) :: y(:, :)
        integer, intent(out) :: status
        real(dp), contiguous, optional, intent(in) :: x2(:, :)
        real(dp), contiguous, optional, intent(out) :: y2(:, :)

        real(dp), allocatable, target :: work(:, :)
        real(dp), allocatable :: spectral(:, :, :)
        type(scratch_t) :: scratch
        integer(long) :: fields, packs, pack, first, last
        integer :: n, parts, team, worker
        logical :: finite

        n = 2 * plan%count
        fields = size(x, 2, long)
        packs = pieces(fields, lanes)
        parts = merge(2, 1, present(x2))
        team = team_size(threads, packs, real(parts * fields, dp) * n * plan%nlat)
        allocate (work(scratch_size(plan), team), spectral(lanes * n, parts, team), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if

        finite = .true.
        !$omp parallel do num_threads(team) private(scratch, pack, first, last) &
        !$omp reduction(.and.:finite)
        do worker = 1, team
            call divide(plan, work(:, worker), scratch)
            do pack = share_start(worker, team, packs), share_start(worker + 1, team, packs) - 1
                first = pack * lanes + 1
                last = min(first + lanes - 1, fields)
                if (synthesis) then
                    call to_grids(first, last, spectral(:, :, worker), scratch, finite)
                else
                    call from_grids(first, last, spectral(:, :, worker), scratch, finite)
                end if
            end do
        end do
        status = merge(success, not_finite, finite)

    contains

        subroutine to_grids(i, j, c, space, good)
            integer(long), intent(in) :: i, j
            real(dp), intent(out) :: c(lanes * n, parts)
            type(scratch_t), intent(in) :: space
            logical, intent(inout) :: good

            call interleave(n, 1, x(:, i:j), c(:, 1))
            if (parts == 1) then
                call extend(plan, 1, 1, c, space%series)
                call synthesise(plan, .false., space%series, space, fields=y(:, i:j), finite=good)
            else
                call interleave(n, 1, x2(:, i:j), c(:, 2))
                call wind_series(plan, 1, 1, c(:, 2), -1.0_dp, c(:, 1), space%series)
                call synthesise(plan, .true., space%series, space, fields=y(:, i:j), finite=good)
                call wind_series(plan, 1, 1, c(:, 1), 1.0_dp, c(:, 2), space%series)
                call synthesise(plan, .true., space%series, space, fields=y2(:, i:j), finite=good)
            end if
        end subroutine to_grids

        subroutine from_grids(i, j, c, space, good)
            integer(long), intent(in) :: i, j
            real(dp), intent(out) :: c(lanes * n, parts)
            type(scratch_t), intent(in) :: space
            logical, intent(inout) :: good

            real(dp), contiguous, pointer :: east(:, :, :), north(:, :, :)

            if (parts == 1) then
                call analyse(plan, .false., space%series, space, fields=x(:, i:j))
                call truncate(plan, 1, 1, space%series, c)
            else
                east => space%series(:, :, :, 1)
                north => space%series(:, :, :, 2)
                call analyse(plan, .true., east, space, fields=x(:, i:j))
                call analyse(plan, .true., north, space, fields=x2(:, i:j))
                call differentiate(plan, 1, 1, north, 1.0_dp, east, c(:, 1))
                call differentiate(plan, 1, 1, east, -1.0_dp, north, c(:, 2))
                call separate(n, 1, c(:, 2), y2(:, i:j), good)
            end if
            call separate(n, 1, c(:, 1), y(:, i:j), good)
        end subroutine from_grids

    end subroutine transform_batch

end module pyda_harmonic_batches
