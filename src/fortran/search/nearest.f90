!> The points of a `pyda_tree` that are nearest to given centres, and how many lie within a radius.
module pyda_nearest
    use pyda_base, only: dp, long, team_size
    use pyda_tree, only: box_square, leaf_size, leaf_squares, node_points
    implicit none (type, external)
    private
    public :: find_nearest, most_within

    ! Centres that a thread claims at a time.
    integer, parameter :: batch = 256

contains

    !> List for each centre the nearest points within `radius`, in order, as many as there is room
    !> for. Distances within a factor `slack` tie, so that rounding does not decide the order on a
    !> grid. Ties go by the gap in level, which is 0 if either is NaN, and then by index.
    subroutine find_nearest(sorted, order, boxes, period, levels, centres, centre_levels, radius, &
                            slack, threads, indices, distances, counts)
        real(dp), contiguous, intent(in) :: sorted(:, :), boxes(:, :, :), period(:), levels(:)
        integer(long), contiguous, intent(in) :: order(:)
        real(dp), contiguous, intent(in) :: centres(:, :), centre_levels(:)
        real(dp), intent(in) :: radius, slack
        integer, intent(in) :: threads
        integer, contiguous, intent(out) :: indices(:, :)  !! counted from 0; -1 where unused
        real(dp), contiguous, intent(out) :: distances(:, :)  !! squared during the search
        integer, contiguous, intent(out) :: counts(:)

        real(dp) :: bound
        integer(long) :: n, row
        integer :: most, team

        n = size(centres, 2, long)
        most = size(indices, 1)
        team = team_size(threads, n / batch, 5.0e2_dp * most * n)
        !$omp parallel do num_threads(team) private(bound) schedule(dynamic, batch)
        do row = 1, n
            indices(:, row) = -1
            distances(:, row) = 0
            counts(row) = 0
            bound = radius**2
            call visit(1_long, row, bound)
            distances(:, row) = sqrt(distances(:, row))
        end do

    contains

        !> Search below a node, lowering `bound`, the squared distance beyond which nothing can win.
        recursive subroutine visit(node, row, bound)
            integer(long), intent(in) :: node, row
            real(dp), intent(inout) :: bound

            real(dp) :: squares(leaf_size), to_child(0:1)
            integer(long) :: skip
            integer :: length, nearer, i

            if (2 * node > size(boxes, 3, long)) then
                call leaf_squares(sorted, node, period, centres(:, row), skip, length, squares)
                do i = 1, length
                    if (squares(i) > bound) cycle
                    call insert(int(order(skip + i)), squares(i), row)
                    if (counts(row) == most) bound = min(bound, distances(most, row) * slack**2)
                end do
            else
                to_child(0) = box_square(boxes, 2 * node, period, centres(:, row))
                to_child(1) = box_square(boxes, 2 * node + 1, period, centres(:, row))
                nearer = merge(1, 0, to_child(1) < to_child(0))
                if (to_child(nearer) <= bound) call visit(2 * node + nearer, row, bound)
                if (to_child(1 - nearer) <= bound) call visit(2 * node + 1 - nearer, row, bound)
            end if
        end subroutine visit

        !> Put a point in its place in a row, of which the last may drop out.
        subroutine insert(point, square, row)
            integer, intent(in) :: point
            real(dp), intent(in) :: square
            integer(long), intent(in) :: row

            integer :: place

            do place = counts(row), 1, -1
                if (square * slack**2 >= distances(place, row)) then
                    if (square > distances(place, row) * slack**2) exit
                    if (wins_tie(indices(place, row), point, centre_levels(row))) exit
                end if
                if (place == most) cycle
                indices(place + 1, row) = indices(place, row)
                distances(place + 1, row) = distances(place, row)
            end do
            if (place == most) return
            indices(place + 1, row) = point
            distances(place + 1, row) = square
            counts(row) = min(counts(row) + 1, most)
        end subroutine insert

        pure logical function wins_tie(point, rival, level)
            integer, intent(in) :: point, rival
            real(dp), intent(in) :: level

            real(dp) :: gaps(2)

            gaps = abs([levels(point + 1), levels(rival + 1)] - level)
            gaps = merge(gaps, 0.0_dp, gaps > 0)
            wins_tie = gaps(1) < gaps(2)
            if (maxval(gaps) <= minval(gaps) * slack) wins_tie = point < rival
        end function wins_tie

    end subroutine find_nearest

    !> The largest number of points within `radius` of one centre.
    integer(long) function most_within(sorted, boxes, period, centres, radius, threads) result(most)
        real(dp), contiguous, intent(in) :: sorted(:, :), boxes(:, :, :), period(:), centres(:, :)
        real(dp), intent(in) :: radius
        integer, intent(in) :: threads

        integer(long) :: n, row
        integer :: team

        n = size(centres, 2, long)
        team = team_size(threads, n / batch, 4.0e3_dp * n)
        most = 0
        !$omp parallel do num_threads(team) reduction(max: most) schedule(dynamic, batch)
        do row = 1, n
            most = max(most, count_below(1_long, centres(:, row)))
        end do

    contains

        pure recursive integer(long) function count_below(node, centre) result(points)
            integer(long), intent(in) :: node
            real(dp), contiguous, intent(in) :: centre(:)

            real(dp) :: squares(leaf_size), farthest, below, above
            integer(long) :: skip
            integer :: axis, length

            points = 0
            if (box_square(boxes, node, period, centre) > radius**2) return
            farthest = 0
            do axis = 1, size(centre)
                below = boxes(axis, 1, node) - centre(axis)
                above = centre(axis) - boxes(axis, 2, node)
                farthest = farthest + min(-min(below, above), period(axis) / 2, &
                                          period(axis) - max(below, above))**2
            end do
            if (farthest <= radius**2) then
                call node_points(node, size(sorted, 1, long), skip, points)
            else if (2 * node > size(boxes, 3, long)) then
                call leaf_squares(sorted, node, period, centre, skip, length, squares)
                points = count(squares(:length) <= radius**2)
            else
                points = count_below(2 * node, centre) + count_below(2 * node + 1, centre)
            end if
        end function count_below

    end function most_within

end module pyda_nearest
