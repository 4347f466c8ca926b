!> The arguments that all analyses share, and the dropping of missing observations.
module pyda_observed
    use pyda_api_status, only: pyda_bad_size, pyda_bad_variance
    use pyda_arguments, only: is_positive, require, require_members
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success, wp
    implicit none (type, external)
    private
    public :: check_observations, drop_missing

    !> The observations whose values are not NaN.
    type, public :: observed_t
        real(wp), allocatable :: predicted(:, :)
        real(dp), allocatable :: values(:), variances(:)
    end type observed_t

contains

    !> The kernels themselves find predictions that are not finite.
    pure subroutine check_observations(members, predicted, values, variances, status)
        integer(long), intent(in) :: members
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(inout) :: status

        integer(long) :: m

        m = size(values, kind=long)
        call require_members(members, status)
        call require(all(shape(predicted, long) == [m, members]), pyda_bad_size, status)
        call require(size(variances, kind=long) == m, pyda_bad_size, status)
        if (status /= success) return
        call require(all(is_positive(variances)), pyda_bad_variance, status)
        ! Only NaN differs from itself.
        call require(all(is_finite(values) .or. values /= values), not_finite, status)
    end subroutine check_observations

    pure subroutine drop_missing(predicted, values, variances, kept, status)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        type(observed_t), intent(out) :: kept
        integer, intent(out) :: status

        integer(long), allocatable :: rows(:)
        integer(long) :: m, i

        m = count(is_finite(values), kind=long)
        allocate (kept%predicted(m, size(predicted, 2)), kept%values(m), kept%variances(m), &
                  rows(m), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        m = 0
        do i = 1, size(values, kind=long)
            if (.not. is_finite(values(i))) cycle
            m = m + 1
            rows(m) = i
            kept%values(m) = values(i)
            kept%variances(m) = variances(i)
        end do
        do i = 1, size(predicted, 2)
            kept%predicted(:, i) = predicted(rows, i)
        end do
    end subroutine drop_missing

end module pyda_observed
