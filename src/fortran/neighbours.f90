!> Close pairs as compressed sparse rows, and the Gaspari-Cohn weights of their distances.
module pyda_neighbours
    use pyda_base, only: dp, long, out_of_memory, success, team_size
    use pyda_tree, only: find_within
    implicit none (type, external)
    private
    public :: find_neighbours, gaspari_cohn

    ! Centres that a thread searches between its turns at the output.
    integer, parameter :: batch = 64

contains

    !> Search from as many leading centres as the output has room for: at least one, if it can
    !> hold all the tree's points. `rows` tells how many, and does not depend on the threads.
    subroutine find_neighbours(sorted, order, boxes, period, centres, radius, threads, indptr, &
                               indices, distances, rows, status)
        real(dp), contiguous, intent(in) :: sorted(:, :), boxes(:, :, :), period(:), centres(:, :)
        integer(long), contiguous, intent(in) :: order(:)
        real(dp), intent(in) :: radius
        integer, intent(in) :: threads
        integer(long), contiguous, intent(out) :: indptr(0:), indices(:)
        real(dp), contiguous, intent(out) :: distances(:)
        integer(long), intent(out) :: rows
        integer, intent(out) :: status

        integer(long) :: n, room
        integer :: team
        logical :: full

        n = size(centres, 2, long)
        room = size(indices, kind=long)
        team = team_size(threads, n / batch, 4.0e3_dp * n)
        indptr(0) = 0
        rows = 0
        full = .false.
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_batches(status)
        !$omp end parallel

    contains

        subroutine take_batches(status)
            integer, intent(out) :: status

            integer(long), allocatable :: own_indices(:)
            real(dp), allocatable :: own_distances(:)
            integer(long) :: ends(0:batch), skip, most, kept, start
            logical :: stopped

            most = room + size(order, kind=long)
            allocate (own_indices(most), own_distances(most), stat=status)
            if (status /= 0) status = out_of_memory
            ends(0) = 0
            stopped = status /= success
            !$omp do ordered schedule(dynamic)
            do skip = 0, n - 1, batch
                kept = 0
                do while (.not. stopped .and. kept < min(n - skip, int(batch, long)))
                    if (ends(kept) > room) exit
                    kept = kept + 1
                    ends(kept) = ends(kept - 1)
                    call find_within(sorted, order, boxes, period, centres(:, skip + kept), &
                                     radius, own_indices, own_distances, ends(kept))
                end do

                !$omp ordered
                start = indptr(rows)
                kept = merge(0_long, count(start + ends(1:kept) <= room, kind=long), full)
                indptr(rows + 1:rows + kept) = start + ends(1:kept)
                rows = rows + kept
                full = full .or. kept < batch
                stopped = full
                !$omp end ordered
                if (kept == 0) cycle
                indices(start + 1:start + ends(kept)) = own_indices(:ends(kept))
                distances(start + 1:start + ends(kept)) = own_distances(:ends(kept))
            end do
        end subroutine take_batches

    end subroutine find_neighbours

    !> Equation (4.10) of Gaspari and Cohn (1999), whose half-width is half the cutoff.
    pure subroutine gaspari_cohn(distances, cutoff, weights)
        real(dp), contiguous, intent(in) :: distances(:)
        real(dp), intent(in) :: cutoff
        real(dp), contiguous, intent(out) :: weights(:)

        real(dp) :: z, inner, outer
        integer(long) :: i

        !$omp simd private(z, inner, outer)
        do i = 1, size(distances, kind=long)
            z = 2 * min(distances(i) / cutoff, 1.0_dp)
            inner = 1 + z**2 * (-5 / 3.0_dp + z * (5 / 8.0_dp + z * (0.5_dp - z / 4)))
            ! In factors, which cannot round to a negative weight near the cutoff.
            outer = (2 - z)**4 * (z * (z + 2) - 0.5_dp) / (12 * max(z, 1.0_dp))
            weights(i) = merge(inner, outer, z <= 1)
        end do
    end subroutine gaspari_cohn

end module pyda_neighbours
