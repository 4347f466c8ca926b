!> The library's proper orthogonal decomposition.
module pyda_api_pod
    use pyda_api_status, only: pyda_bad_parameter, pyda_bad_size
    use pyda_arguments, only: most_members, require, start
    use pyda_base, only: dp, long, out_of_memory, success
    use pyda_pod, only: pod_modes, pod_spectrum
    implicit none (type, external)
    private
    public :: pyda_pod_modes

contains

    !> The fewest leading modes that hold the share `energy` of the squared singular values, or as
    !> many as there is room for. `rank` tells how many; the rest of the room is set to zero.
    subroutine pyda_pod_modes(snapshots, energy, modes, singular_values, rank, status, threads)
        real(dp), contiguous, intent(in) :: snapshots(:, :)  !! (n, k)
        real(dp), intent(in) :: energy
        real(dp), contiguous, intent(out) :: modes(:, :), singular_values(:)  !! (n, room), (room)
        integer, intent(out) :: rank, status
        integer, optional, intent(in) :: threads

        real(dp), allocatable :: sigma(:), v(:, :)
        real(dp) :: factor
        integer(long) :: n, order, room
        integer :: team, kept

        rank = 0
        n = size(snapshots, 1, long)
        order = minval(shape(snapshots, long))
        room = size(singular_values, kind=long)
        call start(threads, team, status)
        call require(order >= 1 .and. order <= most_members, pyda_bad_size, status)
        call require(all(shape(modes, long) == [n, room]), pyda_bad_size, status)
        call require(energy > 0 .and. energy <= 1, pyda_bad_parameter, status)
        if (status /= success) return
        allocate (sigma(order), v(order, order), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call pod_spectrum(snapshots, energy, team, factor, sigma, v, kept, status)
        if (status /= success) return

        kept = int(min(int(kept, long), room))
        modes = 0
        if (size(snapshots, 2, long) > n) then
            modes(:, :kept) = v(:, :kept)
        else if (kept > 0) then
            call pod_modes(snapshots, factor, sigma(:kept), v(:, :kept), team, modes(:, :kept), &
                           status)
        end if
        singular_values = 0
        singular_values(:kept) = sigma(:kept) / factor
        if (status == success) rank = kept
    end subroutine pyda_pod_modes

end module pyda_api_pod
