!> Updates that are found at nodes, and blended at each site.
!>
!> `blend_sites` is the LETKF by interpolation of its weights (Yang et al. 2009). Each node has the
!> matrix C of `pyda_local_transform`. A site's matrix is the blend of those of the nodes around it,
!> with the shares of `pyda_lattice`. In `blend_moves` each node has a vector, which moves the mean.
module pyda_blending
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: cache_line, dp, long, out_of_memory, pieces, success, team_size, &
                         to_alignment, wp
    use pyda_sites, only: entry_anomalies  ! stays double
    use pyda_tiles, only: add_product
    implicit none (type, external)
    private
    public :: blend_moves, blend_sites

    ! Entries that are read together. One entry's members lie far apart in memory, and often at
    ! addresses that evict each other from the cache, so reading entry by entry is slow.
    integer, parameter :: batch = 96
    ! Times that are read together, and so share the blending of a site's matrix.
    integer(long), parameter :: most_times = 6
    ! Consecutive entries that are moved together.
    integer, parameter :: stretch = 256

contains

    !> Analyse the `chosen` sites in place. `starts` and `entries` are those of all the sites.
    subroutine blend_sites(changes, chosen, corners, shares, starts, entries, threads, states, &
                           status)
        real(dp), contiguous, intent(in) :: changes(:, :, :)  !! (padded, padded, nodes)
        integer(long), contiguous, intent(in) :: chosen(:), starts(0:), entries(:)
        integer, contiguous, intent(in) :: corners(:, :)  !! (corners, chosen)
        real(dp), contiguous, intent(in) :: shares(:, :)
        integer, intent(in) :: threads
        real(wp), contiguous, intent(inout) :: states(:, :, :)  !! (n, members, times)
        integer, intent(out) :: status

        integer(long) :: sites, run
        integer :: team, n

        n = size(changes, 1)
        sites = size(chosen, kind=long)
        team = team_size(threads, sites, &
                         4.0_dp * (size(corners, 1) + size(states, 3)) * sites * real(n, dp)**2)
        ! Long runs keep threads off each other's cache lines.
        run = max(1_long, min(256_long, sites / (4 * team)))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_sites(status)
        !$omp end parallel

    contains

        subroutine take_sites(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: scratch(:)
            integer(long) :: first, last, skip

            skip = 0
            allocate (scratch(n * (n + 3 + batch * most_times) + cache_line), stat=status)
            if (status /= 0) status = out_of_memory
            if (status == success) skip = to_alignment(c_loc(scratch), storage_size(scratch))
            !$omp do schedule(dynamic)
            do first = 1, sites, run
                if (status /= success) cycle
                last = min(first + run - 1, sites)
                call blend_run(n, changes, chosen(first:last), corners(:, first:last), &
                               shares(:, first:last), starts, entries, states, scratch(skip + 1:))
            end do
        end subroutine take_sites

    end subroutine blend_sites

    !> Analyse a run of sites, a batch of their entries at a time. NaN passes through.
    pure subroutine blend_run(n, changes, chosen, corners, shares, starts, entries, states, work)
        integer, intent(in) :: n  !! padded members
        real(dp), contiguous, intent(in) :: changes(:, :, :), shares(:, :)
        integer(long), contiguous, intent(in) :: chosen(:), starts(0:), entries(:)
        integer, contiguous, intent(in) :: corners(:, :)
        real(wp), contiguous, intent(inout) :: states(:, :, :)
        real(dp), intent(out) :: work(n, n + 3 + batch * most_times)

        integer(long) :: entry(batch), site(batch), next, taken, blended, before, times, time, at
        integer :: k, filled, i, j

        k = size(states, 2)
        work(:, n + 1:n + 3) = 0
        next = 1
        taken = 0
        blended = 0
        do while (next <= size(chosen, kind=long))
            filled = 0
            do while (filled < batch .and. next <= size(chosen, kind=long))
                if (starts(chosen(next)) + taken == starts(chosen(next) + 1)) then
                    next = next + 1
                    taken = 0
                else
                    filled = filled + 1
                    taken = taken + 1
                    entry(filled) = entries(starts(chosen(next)) + taken) + 1
                    site(filled) = next
                end if
            end do

            do before = 0, size(states, 3, long) - 1, most_times
                times = min(most_times, size(states, 3, long) - before)
                do time = 1, times
                    at = n + 3 + (time - 1) * batch
                    do j = 1, k
                        work(j, at + 1:at + filled) = states(entry(:filled), j, before + time)
                    end do
                end do
                do i = 1, filled
                    if (site(i) /= blended) call blend(int(n, long)**2, size(changes, 3, long), &
                                                       changes, corners(:, site(i)), &
                                                       shares(:, site(i)), work(:, :n))
                    blended = site(i)
                    do time = 1, times
                        at = n + 3 + (time - 1) * batch + i
                        call entry_anomalies(work(:k, at), work(:, n + 1))
                        call add_product(n, n, work(:, :n), work(:, n + 1), work(:, n + 2), &
                                         work(:, n + 3))
                        work(:k, at) = work(:k, at) + work(:k, n + 3)
                    end do
                end do
                do time = 1, times
                    at = n + 3 + (time - 1) * batch
                    do j = 1, k
                        states(entry(:filled), j, before + time) = &
                            real(work(j, at + 1:at + filled), wp)
                    end do
                end do
            end do
        end do
    end subroutine blend_run

    !> One site's matrix. The shares that are zero come last.
    pure subroutine blend(length, nodes, changes, corners, shares, change)
        integer(long), intent(in) :: length, nodes
        real(dp), intent(in) :: changes(length, 0:nodes - 1), shares(:)
        integer, intent(in) :: corners(:)
        real(dp), intent(out) :: change(length)

        integer :: i

        change = shares(1) * changes(:, corners(1)) + shares(2) * changes(:, corners(2))
        do i = 3, size(corners), 2
            if (shares(i) == 0) exit
            change = change + shares(i) * changes(:, corners(i)) &
                     + shares(i + 1) * changes(:, corners(i + 1))
        end do
    end subroutine blend

    !> moves(p, t) = w . states(p, :, t), where w is `shared` plus the blend of the nodes' `weights`
    !> at the site of entry p. The blend's factors are sparse rows, a row for each site.
    !>
    !> Every w sums to zero, so the first member may stand for the mean, and a known entry stays.
    subroutine blend_moves(weights, shared, indptr, indices, factors, sites, add, threads, states, &
                           moves, status)
        real(dp), contiguous, intent(in) :: weights(:, 0:), shared(:), factors(:)
        integer(long), contiguous, intent(in) :: indptr(0:), sites(:)
        integer, contiguous, intent(in) :: indices(:)
        logical, intent(in) :: add  !! whether to move the members too
        integer, intent(in) :: threads
        real(wp), contiguous, intent(inout) :: states(:, :, :)  !! (n, members, times)
        real(dp), contiguous, intent(out) :: moves(:, :)
        integer, intent(out) :: status

        integer(long) :: n
        integer :: team, k

        n = size(states, 1, long)
        k = size(states, 2)
        team = team_size(threads, pieces(n, stretch), 16.0_dp * (size(states, 3) + 4) * n * k)
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_entries(status)
        !$omp end parallel

    contains

        subroutine take_entries(status)
            integer, intent(out) :: status

            real(dp), allocatable :: w(:, :), own(:)
            real(dp) :: first(stretch), total(stretch)
            integer(long) :: skip, pair, time
            integer :: m, i, j

            allocate (w(stretch + cache_line, k), own(k), stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic, 4)
            do skip = 0, n - 1, stretch
                if (status /= success) cycle
                m = int(min(n - skip, int(stretch, long)))
                do i = 1, m
                    own(:) = shared
                    do pair = indptr(sites(skip + i)) + 1, indptr(sites(skip + i) + 1)
                        own(:) = own + factors(pair) * weights(:, indices(pair))
                    end do
                    w(i, :) = own
                end do
                do time = 1, size(states, 3, long)
                    associate (x => states(skip + 1:skip + m, :, time))
                        first(:m) = x(:, 1)
                        total = 0
                        do j = 2, k
                            total(:m) = total(:m) + w(:m, j) * (x(:, j) - first(:m))
                        end do
                        moves(skip + 1:skip + m, time) = total(:m)
                        do j = 1, merge(k, 0, add)
                            x(:, j) = real(x(:, j) + total(:m), wp)
                        end do
                    end associate
                end do
            end do
        end subroutine take_entries

    end subroutine blend_moves

end module pyda_blending
