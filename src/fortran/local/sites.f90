!> What the localized kernels share: the entries at each site, and each site's weights.
!>
!> A site is a position, at which a state may have several entries. Weights come as compressed
!> sparse rows: site s sees the observations indices(indptr(s) + 1:indptr(s + 1)). The entries at
!> site s are entries(starts(s) + 1:starts(s + 1)). The values of all four arrays count from 0.
module pyda_sites
    use pyda_base, only: dp, long, team_size, wp
    implicit none (type, external)
    private
    public :: copy_members, entry_anomalies, group_entries, valid_weights

contains

    !> Sort the entries by site, given each one's. `valid` tells whether all sites are in range.
    pure subroutine group_entries(sites, starts, entries, valid)
        integer(long), contiguous, intent(in) :: sites(:)
        integer(long), contiguous, intent(out) :: starts(0:), entries(0:)
        logical, intent(out) :: valid

        integer(long) :: i

        valid = all(sites >= 0 .and. sites < ubound(starts, 1, long))
        if (.not. valid) return
        starts = 0
        do i = 1, size(sites, kind=long)
            starts(sites(i)) = starts(sites(i)) + 1
        end do
        do i = 1, ubound(starts, 1, long)
            starts(i) = starts(i) + starts(i - 1)
        end do
        ! Filling each group from its end leaves `starts` at its beginning.
        do i = size(sites, kind=long), 1, -1
            starts(sites(i)) = starts(sites(i)) - 1
            entries(starts(sites(i))) = i - 1
        end do
    end subroutine group_entries

    !> Whether the rows are well formed, refer to m observations, and hold weights in [0, 1].
    pure logical function valid_weights(indptr, indices, weights, m) result(valid)
        integer(long), contiguous, intent(in) :: indptr(:), indices(:)
        real(dp), contiguous, intent(in) :: weights(:)
        integer(long), intent(in) :: m

        real(dp), parameter :: heaviest = 1 + 1.0e-9_dp  ! a taper may round upwards
        integer(long) :: i, last, faults

        last = size(indptr, kind=long)
        valid = indptr(1) == 0 .and. all(indptr(2:) >= indptr(:last - 1)) &
                .and. indptr(last) == size(indices, kind=long)
        faults = 0
        do i = 1, size(indices, kind=long)
            faults = faults + merge(0_long, 1_long, indices(i) >= 0 .and. indices(i) < m) &
                     + merge(0_long, 1_long, weights(i) >= 0 .and. weights(i) <= heaviest)
        end do
        valid = valid .and. faults == 0
    end function valid_weights

    !> One entry's anomalies, with errors relative to its spread however large its mean is.
    pure subroutine entry_anomalies(members, anomalies)
        real(wp), intent(in) :: members(:)
        real(dp), intent(out) :: anomalies(size(members))

        real(dp) :: total
        integer :: i

        anomalies = members - real(members(1), dp)
        total = 0
        !$omp simd reduction(+: total)
        do i = 1, size(anomalies)
            total = total + anomalies(i)
        end do
        anomalies = anomalies - total / size(anomalies)
    end subroutine entry_anomalies

    !> Put factor times `source` in the rows of `copy` that follow the first `skip`.
    !> If `copy` is new, the threads also share the system's work of providing its pages.
    subroutine copy_members(source, factor, skip, threads, copy)
        real(wp), contiguous, intent(in) :: source(:, :)
        real(wp), intent(in) :: factor
        integer(long), intent(in) :: skip
        integer, intent(in) :: threads
        real(wp), contiguous, intent(inout) :: copy(:, :)

        integer(long) :: j
        integer :: team

        team = team_size(threads, size(source, 2, long), 16.0_dp * size(source, kind=long))
        !$omp parallel do num_threads(team)
        do j = 1, size(source, 2, long)
            copy(skip + 1:skip + size(source, 1, long), j) = factor * source(:, j)
        end do
    end subroutine copy_members

end module pyda_sites
