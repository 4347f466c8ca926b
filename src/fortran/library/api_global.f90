!> The library's global analyses and statistics, on ensembles of shape (n, members).
module pyda_api_global
    use pyda_analysis, only: analysis_factors, analysis_matrix
    use pyda_api_status, only: pyda_bad_parameter, pyda_bad_size
    use pyda_arguments, only: require, require_members, start
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success, wp
    use pyda_blocks, only: admissible
    use pyda_ensemble, only: combine_anomalies, kernel_moments => moments
    use pyda_observed, only: check_observations, drop_missing, observed_t
    use pyda_transform, only: apply_transform
    implicit none (type, external)
    private
    public :: enkf, etkf, inflate, moments

contains

    !> The ensemble transform Kalman filter, with the symmetric root.
    subroutine etkf(ensemble, predicted, values, variances, status, threads)
        real(wp), contiguous, intent(inout) :: ensemble(:, :)
        real(wp), contiguous, intent(in) :: predicted(:, :)  !! (m, members)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        call analyse(ensemble, predicted, values, variances, status, threads)
    end subroutine etkf

    !> The EnKF with perturbed observations, by the Sherman-Morrison-Woodbury identity.
    subroutine enkf(ensemble, predicted, values, variances, noise, status, threads)
        real(wp), contiguous, intent(inout) :: ensemble(:, :)
        real(wp), contiguous, intent(in) :: predicted(:, :)  !! (m, members)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        real(dp), contiguous, intent(in) :: noise(:)  !! members min(m, members) standard normals
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        call analyse(ensemble, predicted, values, variances, status, threads, noise)
    end subroutine enkf

    !> The mean, and the standard deviation with divisor members - 1.
    subroutine moments(ensemble, mean, spread, status, threads)
        real(wp), contiguous, intent(in) :: ensemble(:, :)
        real(dp), contiguous, intent(out) :: mean(:), spread(:)
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        real(dp) :: limit
        integer(long) :: n
        integer :: team

        n = size(ensemble, 1, long)
        call start(threads, team, status)
        call require_members(size(ensemble, 2, long), status)
        call require(all([size(mean, kind=long), size(spread, kind=long)] == n), pyda_bad_size, &
                     status)
        if (status /= success .or. n == 0) return
        limit = min(sqrt(huge(limit) / 4 / size(ensemble, 2)), real(huge(ensemble), dp) / 2)
        call require(admissible(ensemble, real(limit, wp), team), not_finite, status)
        if (status == success) call kernel_moments(ensemble, team, mean, spread, status)
    end subroutine moments

    !> Multiply the anomalies by a factor, keeping the mean.
    subroutine inflate(ensemble, factor, status, threads)
        real(wp), contiguous, intent(inout) :: ensemble(:, :)
        real(dp), intent(in) :: factor
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        integer :: team

        call start(threads, team, status)
        call require_members(size(ensemble, 2, long), status)
        call require(factor >= 0 .and. is_finite(factor), pyda_bad_parameter, status)
        if (status /= success .or. size(ensemble, 1, long) == 0) return
        call combine_anomalies(1.0_dp, factor - 1, team, ensemble, status)
    end subroutine inflate

    !> The EnKF, or without `noise` the ETKF.
    subroutine analyse(ensemble, predicted, values, variances, status, threads, noise)
        real(wp), contiguous, target, intent(inout) :: ensemble(:, :)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads
        real(dp), contiguous, target, optional, intent(in) :: noise(:)

        real(wp), contiguous, pointer :: states(:, :, :)
        real(dp), contiguous, pointer :: draws(:, :)
        type(observed_t) :: kept
        integer(long) :: n, members, m, rank
        integer :: team

        n = size(ensemble, 1, long)
        members = size(ensemble, 2, long)
        call start(threads, team, status)
        call check_observations(members, predicted, values, variances, status)
        if (status /= success) return
        m = count(is_finite(values), kind=long)
        rank = min(m, members)
        draws => null()  ! passed on as an absent argument
        if (present(noise)) then
            call require(size(noise, kind=long) >= rank * members, pyda_bad_size, status)
            if (status /= success) return
            draws(1:rank, 1:members) => noise(:rank * members)
            call require(all(is_finite(draws)), not_finite, status)
        end if
        if (status /= success .or. n == 0) return

        states(1:n, 1:members, 1:1) => ensemble
        if (m == 0) then
            call require(admissible(ensemble, huge(ensemble), team), not_finite, status)
        else if (m == size(values, kind=long)) then
            call update(predicted, values, variances, team, states, status, draws)
        else
            call drop_missing(predicted, values, variances, kept, status)
            if (status /= success) return
            call update(kept%predicted, kept%values, kept%variances, team, states, status, draws)
        end if
    end subroutine analyse

    !> Form the transform in the cheaper of its two forms, and apply it.
    subroutine update(predicted, values, variances, team, states, status, noise)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(in) :: team
        real(wp), contiguous, intent(inout) :: states(:, :, :)
        integer, intent(out) :: status
        real(dp), contiguous, optional, intent(in) :: noise(:, :)

        real(dp), allocatable :: weights(:, :), coefficients(:, :)
        integer(long) :: m, members

        m = size(predicted, 1, long)
        members = size(predicted, 2, long)
        if (2 * m < members) then
            allocate (weights(members, m), coefficients(members, m), stat=status)
        else
            allocate (weights(members, members), stat=status)
        end if
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        if (allocated(coefficients)) then
            call analysis_factors(predicted, values, variances, weights, coefficients, status, &
                                  noise)
        else
            call analysis_matrix(predicted, values, variances, team, weights, status, noise)
        end if
        if (status /= success) return
        call apply_transform(weights, .true., team, states, status, coefficients=coefficients)
    end subroutine update

end module pyda_api_global
