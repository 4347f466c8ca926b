!> The search for close pairs and their weights, on plain arrays for f2py.
module neighbours_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: build, count_nodes, crowd, in_reach, lattice_nodes, nearest_points, search, taper

contains

    subroutine count_nodes(m, nodes)
        use pyda_tree, only: tree_nodes
        integer(c_int64_t), intent(in) :: m
        integer(c_int64_t), intent(out) :: nodes

        nodes = tree_nodes(m)
    end subroutine count_nodes

    subroutine build(d, m, points, nodes, threads, sorted, order, boxes)
        use pyda_tree, only: build_tree
        !f2py threadsafe
        !f2py intent(hide) d, m
        integer(c_int64_t), intent(in) :: d, m, nodes
        real(c_double), intent(in) :: points(d, m)
        integer, intent(in) :: threads
        real(c_double), intent(out) :: sorted(m, d)
        integer(c_int64_t), intent(out) :: order(m)
        real(c_double), intent(out) :: boxes(d, 2, nodes)

        call build_tree(points, threads, sorted, order, boxes)
    end subroutine build

    subroutine search(d, m, nodes, n, p, sorted, order, boxes, period, centres, radius, threads, &
                      indptr, indices, distances, rows, status)
        use pyda_neighbours, only: find_neighbours
        !f2py threadsafe
        !f2py intent(hide) d, m, nodes, n, p
        integer(c_int64_t), intent(in) :: d, m, nodes, n, p, order(m)
        real(c_double), intent(in) :: sorted(m, d), boxes(d, 2, nodes), period(d), centres(d, n)
        real(c_double), intent(in) :: radius
        integer, intent(in) :: threads
        integer(c_int64_t), intent(out) :: indptr(n + 1)
        integer(c_int64_t), intent(inout) :: indices(p)
        real(c_double), intent(inout) :: distances(p)
        integer(c_int64_t), intent(out) :: rows
        integer, intent(out) :: status

        call find_neighbours(sorted, order, boxes, period, centres, radius, threads, indptr, &
                             indices, distances, rows, status)
    end subroutine search

    subroutine nearest_points(d, m, nodes, n, sorted, order, boxes, period, levels, centres, &
                              centre_levels, radius, slack, most, threads, indices, distances, &
                              counts)
        use pyda_nearest, only: find_nearest
        !f2py threadsafe
        !f2py intent(hide) d, m, nodes, n
        integer(c_int64_t), intent(in) :: d, m, nodes, n, most, order(m)
        real(c_double), intent(in) :: sorted(m, d), boxes(d, 2, nodes), period(d), levels(m)
        real(c_double), intent(in) :: centres(d, n), centre_levels(n), radius, slack
        integer, intent(in) :: threads
        integer, intent(out) :: indices(most, n), counts(n)
        real(c_double), intent(out) :: distances(most, n)

        call find_nearest(sorted, order, boxes, period, levels, centres, centre_levels, radius, &
                          slack, threads, indices, distances, counts)
    end subroutine nearest_points

    subroutine crowd(d, m, nodes, n, sorted, boxes, period, centres, radius, threads, most)
        use pyda_nearest, only: most_within
        !f2py threadsafe
        !f2py intent(hide) d, m, nodes, n
        integer(c_int64_t), intent(in) :: d, m, nodes, n
        real(c_double), intent(in) :: sorted(m, d), boxes(d, 2, nodes), period(d), centres(d, n)
        real(c_double), intent(in) :: radius
        integer, intent(in) :: threads
        integer(c_int64_t), intent(out) :: most

        most = most_within(sorted, boxes, period, centres, radius, threads)
    end subroutine crowd

    subroutine in_reach(d, m, nodes, n, sorted, boxes, period, levels, centres, centre_levels, &
                        radius, height, threads, reached)
        use pyda_neighbours, only: find_reached
        !f2py threadsafe
        !f2py intent(hide) d, m, nodes, n
        integer(c_int64_t), intent(in) :: d, m, nodes, n
        real(c_double), intent(in) :: sorted(m, d), boxes(d, 2, nodes), period(d), levels(m)
        real(c_double), intent(in) :: centres(d, n), centre_levels(n), radius, height
        integer, intent(in) :: threads
        integer, intent(out) :: reached(n)

        call find_reached(sorted, boxes, period, levels, centres, centre_levels, radius, height, &
                          threads, reached)
    end subroutine in_reach

    subroutine lattice_nodes(d, n, points, steps, period, spherical, room, c, nodes, corners, &
                             shares, found, covered, status)
        use pyda_lattice, only: cover
        !f2py threadsafe
        !f2py intent(hide) d, n
        integer(c_int64_t), intent(in) :: d, n, room, c
        real(c_double), intent(in) :: points(d, n), steps(d), period(d)
        logical, intent(in) :: spherical
        real(c_double), intent(out) :: nodes(d, room)
        integer, intent(out) :: corners(c, n)
        real(c_double), intent(out) :: shares(c, n)
        integer, intent(out) :: found
        integer(c_int64_t), intent(out) :: covered
        integer, intent(out) :: status

        call cover(points, steps, period, spherical, nodes, corners, shares, found, covered, status)
    end subroutine lattice_nodes

    subroutine taper(p, distances, cutoff, weights)
        use pyda_neighbours, only: gaspari_cohn
        !f2py threadsafe
        !f2py intent(hide) p
        integer(c_int64_t), intent(in) :: p
        real(c_double), intent(in) :: distances(p), cutoff
        real(c_double), intent(inout) :: weights(p)

        call gaspari_cohn(distances, cutoff, weights)
    end subroutine taper

end module neighbours_api
