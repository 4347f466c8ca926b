!> Positions in a Cartesian space or on the Earth, and the Gaspari-Cohn weights between them.
module pyda_positions
    use pyda_api_status, only: pyda_bad_location, pyda_bad_size
    use pyda_arguments, only: require
    use pyda_base, only: dp, is_finite, long, out_of_memory, success
    use pyda_neighbours, only: find_neighbours, find_reached, gaspari_cohn
    use pyda_tree, only: build_tree, tree_nodes
    implicit none (type, external)
    private
    public :: embed_cartesian, embed_spherical, keep, plant, sites_in_reach, weigh, wrap

    real(dp), parameter, public :: pi = acos(-1.0_dp), earth_radius = 6371  ! km
    ! Beyond this the square of a distance could overflow.
    real(dp), parameter :: farthest = 1.0e150_dp
    ! 4 MB of pairs stay in cache until they are used, and give many threads enough to share.
    integer(long), parameter :: pairs_per_chunk = 2**18
    integer(long), parameter, public :: rows_per_chunk = 2**14

    !> Coordinates (d, count) in which distances are straight lines: on the sphere, chords.
    type, public :: positions_t
        real(dp), allocatable :: points(:, :), period(:)
        logical :: spherical
    end type positions_t

    !> A tree of observations, and the sparse rows that `weigh` last found in it.
    type, public :: search_t
        real(dp), allocatable :: sorted(:, :), boxes(:, :, :), distances(:), weights(:)
        integer(long), allocatable :: order(:), indptr(:), indices(:)
    end type search_t

contains

    !> A period that is zero, infinite or absent leaves its axis open.
    pure subroutine embed_cartesian(points, positions, status, period)
        real(dp), contiguous, intent(in) :: points(:, :)
        type(positions_t), intent(out) :: positions
        integer, intent(inout) :: status
        real(dp), contiguous, optional, intent(in) :: period(:)

        integer(long) :: axis

        call require(size(points, 1, long) >= 1, pyda_bad_size, status)
        call require(all(abs(points) < farthest), pyda_bad_location, status)
        if (present(period)) then
            call require(size(period, 1, long) == size(points, 1, long), pyda_bad_size, status)
            call require(all(period >= 0), pyda_bad_location, status)
        end if
        call prepare(shape(points, long), .false., positions, status)
        if (status /= success) return
        positions%points(:, :) = points
        if (.not. present(period)) return
        do axis = 1, size(period, kind=long)
            if (period(axis) == 0 .or. .not. is_finite(period(axis))) cycle
            positions%period(axis) = period(axis)
            positions%points(axis, :) = wrap(points(axis, :), period(axis))
        end do
    end subroutine embed_cartesian

    !> From degrees to unit vectors.
    pure subroutine embed_spherical(lat, lon, positions, status)
        real(dp), contiguous, intent(in) :: lat(:), lon(:)
        type(positions_t), intent(out) :: positions
        integer, intent(inout) :: status

        real(dp) :: north, east
        integer(long) :: i

        call require(size(lat, kind=long) == size(lon, kind=long), pyda_bad_size, status)
        call require(all(abs(lat) <= 90) .and. all(is_finite(lon)), pyda_bad_location, status)
        call prepare([3_long, size(lat, kind=long)], .true., positions, status)
        if (status /= success) return
        do i = 1, size(lat, kind=long)
            north = lat(i) * (pi / 180)
            east = merge(0.0_dp, wrap(lon(i), 360.0_dp), abs(lat(i)) == 90) * (pi / 180)
            positions%points(:, i) = [cos(north) * cos(east), cos(north) * sin(east), sin(north)]
        end do
    end subroutine embed_spherical

    !> Build the tree of at least one observation, with room for searches from `sites` sites.
    subroutine plant(observations, sites, search, status)
        type(positions_t), intent(in) :: observations
        integer(long), intent(in) :: sites
        type(search_t), intent(out) :: search
        integer, intent(out) :: status

        integer(long) :: d, m, rows, room

        d = size(observations%points, 1, long)
        m = size(observations%points, 2, long)
        rows = min(sites, rows_per_chunk)
        room = min(rows * m, max(pairs_per_chunk, m))
        allocate (search%sorted(m, d), search%order(m), search%boxes(d, 2, tree_nodes(m)), &
                  search%indptr(rows + 1), search%indices(room), search%distances(room), &
                  search%weights(room), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call build_tree(observations%points, 1, search%sorted, search%order, search%boxes)
    end subroutine plant

    !> Find the weights of the `rows` sites after the first `skip`: as many as there is room for.
    subroutine weigh(sites, skip, cutoff, team, search, rows, status)
        type(positions_t), intent(in) :: sites
        integer(long), intent(in) :: skip
        real(dp), intent(in) :: cutoff
        integer, intent(in) :: team
        type(search_t), intent(inout) :: search
        integer(long), intent(out) :: rows
        integer, intent(out) :: status

        integer(long) :: most, pairs

        most = min(size(sites%points, 2, long) - skip, rows_per_chunk)
        call find_neighbours(search%sorted, search%order, search%boxes, sites%period, &
                             sites%points(:, skip + 1:skip + most), chord(sites, cutoff), team, &
                             search%indptr(:most + 1), search%indices, search%distances, rows, &
                             status)
        if (status /= success) return
        pairs = search%indptr(rows + 1)
        associate (distances => search%distances(:pairs))
            if (sites%spherical) distances = 2 * earth_radius * asin(min(distances / 2, 1.0_dp))
            call gaspari_cohn(distances, cutoff, search%weights(:pairs))
        end associate
    end subroutine weigh

    !> The sites, counted from 0, at which any observation has a weight. They come in the order of
    !> a tree, in which any run of them is compact.
    subroutine sites_in_reach(sites, cutoff, team, search, chosen, status)
        type(positions_t), intent(in) :: sites
        real(dp), intent(in) :: cutoff
        integer, intent(in) :: team
        type(search_t), intent(in) :: search
        integer(long), allocatable, intent(out) :: chosen(:)
        integer, intent(out) :: status

        real(dp), parameter :: slack = 1 + 1.0e-9_dp  ! at the cutoff itself the weight is zero
        real(dp), allocatable :: levels(:), sorted(:, :), boxes(:, :, :)
        integer(long), allocatable :: order(:)
        integer, allocatable :: reached(:)
        integer(long) :: d, n, m, found, i

        d = size(sites%points, 1, long)
        n = size(sites%points, 2, long)
        m = size(search%order, kind=long)
        allocate (levels(max(n, m)), reached(n), order(n), sorted(n, d), &
                  boxes(d, 2, tree_nodes(n)), stat=status)
        if (status == 0) then
            levels(:) = 0
            call find_reached(search%sorted, search%boxes, sites%period, levels(:m), sites%points, &
                              levels(:n), chord(sites, cutoff / slack), 0.0_dp, team, reached)
            allocate (chosen(count(reached == 1, kind=long)), stat=status)
        end if
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call build_tree(sites%points, team, sorted, order, boxes)
        found = 0
        do i = 1, n
            if (reached(order(i) + 1) == 0) cycle
            found = found + 1
            chosen(found) = order(i)
        end do
    end subroutine sites_in_reach

    !> Keep only the positions whose `place` is not negative.
    pure subroutine keep(place, positions, status)
        integer(long), contiguous, intent(in) :: place(:)  !! among those kept, counted from 0
        type(positions_t), intent(inout) :: positions
        integer, intent(out) :: status

        real(dp), allocatable :: kept(:, :)
        integer(long) :: i

        allocate (kept(size(positions%points, 1), count(place >= 0, kind=long)), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        do i = 1, size(place, kind=long)
            if (place(i) >= 0) kept(:, place(i) + 1) = positions%points(:, i)
        end do
        call move_alloc(kept, positions%points)
    end subroutine keep

    !> The straight-line distance between points that are `distance` apart.
    pure real(dp) function chord(positions, distance)
        type(positions_t), intent(in) :: positions
        real(dp), intent(in) :: distance

        chord = distance
        ! No chord is longer than 2, but for rounding.
        if (positions%spherical) chord = merge(2 * sin(distance / earth_radius / 2), 3.0_dp, &
                                               distance < pi * earth_radius)
    end function chord

    !> Make room for positions whose axes are all open, unless there is already a fault.
    pure subroutine prepare(extents, spherical, positions, status)
        integer(long), intent(in) :: extents(2)
        logical, intent(in) :: spherical
        type(positions_t), intent(out) :: positions
        integer, intent(inout) :: status

        if (status /= success) return
        allocate (positions%points(extents(1), extents(2)), positions%period(extents(1)), &
                  stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        positions%period(:) = huge(1.0_dp)
        positions%spherical = spherical
    end subroutine prepare

    elemental real(dp) function wrap(x, period)
        real(dp), intent(in) :: x, period

        wrap = modulo(x, period)
        if (wrap >= period) wrap = 0  ! a tiny negative value rounds up to the period
    end function wrap

end module pyda_positions
