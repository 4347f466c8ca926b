!> Ensemble covariances times a taper, element by element, computed only where it is not zero.
!>
!> Each observation's members are together, and padded as in `pyda_tiles`. The sparse arguments
!> are described in `pyda_sites`.
module pyda_schur
    use pyda_base, only: dp, long, out_of_memory, success, team_size, wp
    use pyda_sites, only: entry_anomalies
    use pyda_tiles, only: dot
    implicit none (type, external)
    private
    public :: tapered_products, tapered_update

contains

    !> Each weight times the inner product of its row's and its column's anomalies.
    subroutine tapered_products(anomalies, indptr, indices, weights, threads, products)
        real(dp), contiguous, intent(in) :: anomalies(:, :), weights(:)
        integer(long), contiguous, intent(in) :: indptr(:), indices(:)
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: products(:)

        integer(long) :: m, row, pair
        integer :: n, team

        n = size(anomalies, 1)
        m = size(anomalies, 2, long)
        team = team_size(threads, m, 4.0_dp * n * size(weights, kind=long))
        !$omp parallel do num_threads(team) private(pair) schedule(dynamic, 64)
        do row = 1, m
            do pair = indptr(row) + 1, indptr(row + 1)
                products(pair) = weights(pair) &
                                 * dot(n, anomalies(:, row), anomalies(:, indices(pair) + 1))
            end do
        end do
    end subroutine tapered_products

    !> Add sum_j weight_j (anomalies_j . x) coefficients_j to each entry, whose anomalies are x.
    subroutine tapered_update(anomalies, coefficients, indptr, indices, weights, starts, entries, &
                              threads, states, status)
        real(dp), contiguous, intent(in) :: anomalies(:, :), coefficients(:, :), weights(:)
        integer(long), contiguous, intent(in) :: indptr(:), indices(:), starts(:), entries(:)
        integer, intent(in) :: threads
        real(wp), contiguous, intent(inout) :: states(:, :, :)  !! (n, members, times)
        integer, intent(out) :: status

        integer(long) :: sites
        integer :: n, k, team

        n = size(anomalies, 1)
        k = size(states, 2)
        sites = size(indptr, kind=long) - 1
        team = team_size(threads, sites, &
                         8.0_dp * n * (indptr(sites + 1) - indptr(1)) * size(states, 3, long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_sites(status)
        !$omp end parallel

    contains

        subroutine take_sites(status)
            integer, intent(out) :: status

            real(dp), allocatable :: x(:), increment(:)
            integer(long) :: site, time, i

            allocate (x(n), increment(n), source=0.0_dp, stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic, 32)
            do site = 1, sites
                if (status /= success) cycle
                if (all(weights(indptr(site) + 1:indptr(site + 1)) == 0)) cycle
                do time = 1, size(states, 3, long)
                    do i = starts(site) + 1, starts(site + 1)
                        call update_entry(site, states(entries(i) + 1, :, time), x, increment)
                    end do
                end do
            end do
        end subroutine take_sites

        pure subroutine update_entry(site, members, x, increment)
            integer(long), intent(in) :: site
            real(wp), intent(inout) :: members(:)
            real(dp), intent(inout) :: x(n)
            real(dp), intent(out) :: increment(n)

            real(dp) :: covariance
            integer(long) :: pair

            call entry_anomalies(members, x)
            increment = 0
            do pair = indptr(site) + 1, indptr(site + 1)
                covariance = weights(pair) * dot(n, anomalies(:, indices(pair) + 1), x)
                increment = increment + covariance * coefficients(:, indices(pair) + 1)
            end do
            members = real(members + increment(:k), wp)
        end subroutine update_entry

    end subroutine tapered_update

end module pyda_schur
