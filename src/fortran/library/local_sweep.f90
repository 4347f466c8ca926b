!> An LETKF analysis that takes its weights a run of sites at a time, and can be undone.
module pyda_local_sweep
    use pyda_api_status, only: pyda_bad_location, pyda_bad_parameter, pyda_bad_size
    use pyda_arguments, only: require
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success, wp
    use pyda_blocks, only: admissible
    use pyda_letkf, only: analyse_sites, whiten_observations
    use pyda_observed, only: drop_missing, observed_t
    use pyda_sites, only: group_entries
    use pyda_tiles, only: padded
    implicit none (type, external)
    private
    public :: analyse_run, begin_sweep, choose_origin

    ! The work is done in float64, and its terms may be far larger than the result.
    real(dp), parameter :: margin = merge(1.0e20_dp, 1.0_dp, wp == dp)

    type, public :: sweep_t
        !> Whether there is anything to analyse. If not, the rest is undefined.
        logical :: needed = .false.
        real(dp), allocatable :: whitened(:, :), innovation(:)  !! of the values that are present
        integer(long), allocatable :: place(:)  !! of each observation in those, or else -1
        integer(long), allocatable :: starts(:), entries(:)
        real(wp), allocatable :: forecast(:, :)  !! to restore if a later site fails
    end type sweep_t

contains

    !> Prepare for observations that passed `check_observations`, unless there is already a fault.
    subroutine begin_sweep(ensemble, predicted, values, variances, site_count, origin, team, &
                           sweep, status, sites)
        real(wp), contiguous, intent(in) :: ensemble(:, :), predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer(long), intent(in) :: site_count
        integer, intent(in) :: origin, team
        type(sweep_t), intent(out) :: sweep
        integer, intent(inout) :: status
        integer(long), contiguous, optional, intent(in) :: sites(:)

        real(dp) :: distance, limit

        if (status == success) call group(size(ensemble, 1, long), site_count, origin, sweep, &
                                          status, sites)
        if (status == success) call whiten(predicted, values, variances, team, sweep, distance, &
                                           status)
        if (status /= success .or. size(ensemble, 1, long) == 0) return
        limit = huge(ensemble) / (4 * size(ensemble, 2) * (1 + distance) * margin)
        call require(admissible(ensemble, real(limit, wp), team), not_finite, status)
        if (status /= success .or. size(sweep%innovation, kind=long) == 0) return
        allocate (sweep%forecast, source=ensemble, stat=status)
        if (status /= 0) status = out_of_memory
        sweep%needed = status == success
    end subroutine begin_sweep

    !> Analyse the sites after the first `skip`, from sparse rows as `pyda_sites` describes them.
    subroutine analyse_run(sweep, skip, indptr, indices, weights, team, ensemble, status)
        type(sweep_t), intent(in) :: sweep
        integer(long), intent(in) :: skip
        integer(long), contiguous, intent(inout) :: indptr(:), indices(:)  !! overwritten
        real(dp), contiguous, intent(inout) :: weights(:)  !! overwritten
        integer, intent(in) :: team
        real(wp), contiguous, target, intent(inout) :: ensemble(:, :)
        integer, intent(out) :: status

        real(wp), contiguous, pointer :: states(:, :, :)
        integer(long) :: row, pair, first, kept

        if (size(sweep%innovation, kind=long) < size(sweep%place, kind=long)) then
            kept = 0
            first = 1
            do row = 2, size(indptr, kind=long)
                do pair = first, indptr(row)
                    if (sweep%place(indices(pair) + 1) < 0) cycle
                    kept = kept + 1
                    indices(kept) = sweep%place(indices(pair) + 1)
                    weights(kept) = weights(pair)
                end do
                first = indptr(row) + 1
                indptr(row) = kept
            end do
        end if
        states(1:size(ensemble, 1, long), 1:size(ensemble, 2), 1:1) => ensemble
        call analyse_sites(sweep%whitened, sweep%innovation, indptr, indices, weights, &
                           sweep%starts(skip + 1:skip + size(indptr, kind=long)), sweep%entries, &
                           team, states, status)
    end subroutine analyse_run

    !> The first index: 1 unless the caller gives 0.
    pure subroutine choose_origin(origin, base, status)
        integer, optional, intent(in) :: origin
        integer, intent(out) :: base
        integer, intent(inout) :: status

        base = 1
        if (present(origin)) base = origin
        call require(base == 0 .or. base == 1, pyda_bad_parameter, status)
    end subroutine choose_origin

    !> Sort the n entries by site. Without `sites`, each has its own.
    pure subroutine group(n, site_count, origin, sweep, status, sites)
        integer(long), intent(in) :: n, site_count
        integer, intent(in) :: origin
        type(sweep_t), intent(inout) :: sweep
        integer, intent(out) :: status
        integer(long), contiguous, optional, intent(in) :: sites(:)

        integer(long), allocatable :: from_zero(:)
        integer(long) :: i
        logical :: valid

        allocate (sweep%starts(site_count + 1), sweep%entries(n), from_zero(n), stat=status)
        if (status /= 0) status = out_of_memory
        if (present(sites)) then
            call require(size(sites, kind=long) == n, pyda_bad_size, status)
            if (status /= success) return
            from_zero(:) = max(sites, -1_long) - origin
        else
            call require(site_count == n, pyda_bad_size, status)
            if (status /= success) return
            do i = 1, n
                from_zero(i) = i - 1
            end do
        end if
        call group_entries(from_zero, sweep%starts, sweep%entries, valid)
        call require(valid, pyda_bad_location, status)
    end subroutine group

    subroutine whiten(predicted, values, variances, team, sweep, distance, status)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(in) :: team
        type(sweep_t), intent(inout) :: sweep
        real(dp), intent(out) :: distance
        integer, intent(out) :: status

        type(observed_t) :: kept
        integer(long) :: m, i

        m = count(is_finite(values), kind=long)
        allocate (sweep%whitened(padded(size(predicted, 2)), m), sweep%innovation(m), &
                  sweep%place(size(values, kind=long)), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        m = 0
        do i = 1, size(values, kind=long)
            sweep%place(i) = merge(m, -1_long, is_finite(values(i)))
            if (is_finite(values(i))) m = m + 1
        end do

        if (m == size(values, kind=long)) then
            call whiten_observations(predicted, values, variances, team, sweep%whitened, &
                                     sweep%innovation, distance, status)
        else
            call drop_missing(predicted, values, variances, kept, status)
            if (status /= success) return
            call whiten_observations(kept%predicted, kept%values, kept%variances, team, &
                                     sweep%whitened, sweep%innovation, distance, status)
        end if
    end subroutine whiten

end module pyda_local_sweep
