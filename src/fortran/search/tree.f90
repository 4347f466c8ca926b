!> A balanced k-d tree, and the search in it for all points within a radius.
!>
!> The tree is a complete binary one, kept in plain arrays: node i has the children 2 i and 2 i + 1,
!> and the last half of the nodes are leaves with equal shares of the points. Each node has the
!> box that bounds its points. On a periodic axis coordinates lie in [0, period); an open axis has
!> an infinite period.
module pyda_tree
    use pyda_base, only: dp, long, team_size
    implicit none (type, external)
    private
    public :: any_within, box_square, build_tree, find_within, leaf_squares, node_points, tree_nodes

    ! The most points in a leaf. Testing them in vectors is cheaper than another level of boxes.
    integer, parameter, public :: leaf_size = 32

contains

    !> How many nodes the tree of m points has.
    pure integer(long) function tree_nodes(m) result(nodes)
        integer(long), intent(in) :: m

        nodes = 1
        do while ((nodes + 1) / 2 * leaf_size < m)
            nodes = 2 * nodes + 1
        end do
    end function tree_nodes

    !> Sort the points into the tree's order, and bound each node's.
    subroutine build_tree(points, threads, sorted, order, boxes)
        real(dp), contiguous, intent(in) :: points(:, :)  !! (d, m)
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: sorted(:, :)  !! (m, d)
        integer(long), contiguous, intent(out) :: order(:)  !! counted from 0
        real(dp), contiguous, intent(out) :: boxes(:, :, :)  !! (d, low and high, tree_nodes(m))

        integer(long) :: m, width, part, i
        integer :: team

        m = size(order, kind=long)
        do i = 1, m
            order(i) = i - 1
        end do
        width = 1
        do while (width <= size(boxes, 3, long))
            team = team_size(threads, width, 200.0_dp * m)
            if (team == 1) then
                do part = 0, width - 1
                    call split(part)
                end do
            else
                !$omp parallel do num_threads(team)
                do part = 0, width - 1
                    call split(part)
                end do
            end if
            width = 2 * width
        end do

    contains

        !> Bound one node of the present level, and divide its points between its children.
        subroutine split(part)
            integer(long), intent(in) :: part

            integer(long) :: node, first, last, i
            integer :: axis

            node = width + part
            first = part_start(part, width, m) + 1
            last = part_start(part + 1, width, m)
            do axis = 1, size(points, 1)
                do i = first, last
                    sorted(i, axis) = points(axis, order(i) + 1)
                end do
                boxes(axis, 1, node) = minval(sorted(first:last, axis))
                boxes(axis, 2, node) = maxval(sorted(first:last, axis))
            end do
            if (2 * node > size(boxes, 3, long)) return
            axis = maxloc(boxes(:, 2, node) - boxes(:, 1, node), dim=1)
            call partition(sorted(first:last, axis), order(first:last), &
                           part_start(2 * part + 1, 2 * width, m) - first + 1)
        end subroutine split

    end subroutine build_tree

    !> Append the points within `radius` of `centre`, and their distances, after the first `found`.
    !> There must be room for all the tree's points.
    pure subroutine find_within(sorted, order, boxes, period, centre, radius, indices, distances, &
                                found)
        real(dp), contiguous, intent(in) :: sorted(:, :), boxes(:, :, :), period(:), centre(:)
        integer(long), contiguous, intent(in) :: order(:)
        real(dp), intent(in) :: radius
        integer(long), contiguous, intent(inout) :: indices(:)
        real(dp), contiguous, intent(inout) :: distances(:)
        integer(long), intent(inout) :: found

        real(dp) :: squares(leaf_size)
        integer(long) :: leaves, node, skip, before
        integer :: length, i

        leaves = (size(boxes, 3, long) + 1) / 2
        before = found
        node = 1
        do
            if (box_square(boxes, node, period, centre) <= radius**2) then
                if (node < leaves) then
                    node = 2 * node
                    cycle
                end if
                call leaf_squares(sorted, node, period, centre, skip, length, squares)
                ! Writing every point, and keeping some, spares a branch that cannot be predicted.
                do i = 1, length
                    indices(found + 1) = order(skip + i)
                    distances(found + 1) = squares(i)
                    found = found + merge(1, 0, squares(i) <= radius**2)
                end do
            end if

            ! On to the sibling of the nearest ancestor that is a first child.
            node = shiftr(node + 1, trailz(node + 1))
            if (node == 1) exit
        end do
        distances(before + 1:found) = sqrt(distances(before + 1:found))
    end subroutine find_within

    !> Whether any point is within `radius` of `centre`, and within `height` of its level.
    !> `levels` are in the tree's order. A level that is NaN is close to all others.
    pure logical function any_within(sorted, boxes, period, levels, centre, level, radius, height)
        real(dp), contiguous, intent(in) :: sorted(:, :), boxes(:, :, :), period(:), centre(:)
        real(dp), contiguous, intent(in) :: levels(:)
        real(dp), intent(in) :: level, radius, height

        real(dp) :: squares(leaf_size)
        integer(long) :: leaves, node, skip
        integer :: length

        leaves = (size(boxes, 3, long) + 1) / 2
        node = 1
        do
            if (box_square(boxes, node, period, centre) <= radius**2) then
                if (node < leaves) then
                    node = 2 * node
                    cycle
                end if
                call leaf_squares(sorted, node, period, centre, skip, length, squares)
                any_within = any(squares(:length) <= radius**2 &
                                 .and. .not. abs(levels(skip + 1:skip + length) - level) > height)
                if (any_within) return
            end if
            node = shiftr(node + 1, trailz(node + 1))
            if (node == 1) exit
        end do
        any_within = .false.
    end function any_within

    !> The square of the least distance from `centre` to a node's box.
    pure real(dp) function box_square(boxes, node, period, centre) result(square)
        real(dp), contiguous, intent(in) :: boxes(:, :, :), period(:), centre(:)
        integer(long), intent(in) :: node

        real(dp) :: below, above
        integer :: axis

        square = 0
        do axis = 1, size(centre)
            below = boxes(axis, 1, node) - centre(axis)
            above = centre(axis) - boxes(axis, 2, node)
            ! Straight to the nearer face, or round the period to the farther one.
            square = square + min(max(below, above, 0.0_dp), period(axis) + min(below, above))**2
        end do
    end function box_square

    !> The squared distances from `centre` to a leaf's points: `length` of them, after `skip`.
    pure subroutine leaf_squares(sorted, leaf, period, centre, skip, length, squares)
        real(dp), contiguous, intent(in) :: sorted(:, :), period(:), centre(:)
        integer(long), intent(in) :: leaf
        integer(long), intent(out) :: skip
        integer, intent(out) :: length
        real(dp), intent(out) :: squares(leaf_size)

        real(dp) :: gap
        integer(long) :: points
        integer :: axis, i

        call node_points(leaf, size(sorted, 1, long), skip, points)
        length = int(points)
        squares = 0
        do axis = 1, size(centre)
            !$omp simd private(gap)
            do i = 1, length
                gap = abs(sorted(skip + i, axis) - centre(axis))
                squares(i) = squares(i) + min(gap, period(axis) - gap)**2
            end do
        end do
    end subroutine leaf_squares

    !> How many of the tree's m points precede a node's, and how many it has.
    pure subroutine node_points(node, m, skip, points)
        integer(long), intent(in) :: node, m
        integer(long), intent(out) :: skip, points

        integer(long) :: width

        width = shiftl(1_long, bit_size(node) - 1 - leadz(node))
        skip = part_start(node - width, width, m)
        points = part_start(node - width + 1, width, m) - skip
    end subroutine node_points

    !> How many of m points precede a part, counted from 0, of `parts`, which is a power of two.
    pure integer(long) function part_start(part, parts, m)
        integer(long), intent(in) :: part, parts, m

        part_start = shiftr(part * m, trailz(parts))
    end function part_start

    !> Permute keys and items alike, so that the `smallest` least keys come first: Hoare's FIND.
    pure subroutine partition(keys, items, smallest)
        real(dp), contiguous, intent(inout) :: keys(:)
        integer(long), contiguous, intent(inout) :: items(:)
        integer(long), intent(in) :: smallest

        real(dp) :: pivot, key
        integer(long) :: low, high, i, j, item, draw

        low = 1
        high = size(keys, kind=long)
        draw = 1
        do while (low < high)
            ! Pivots at fixed places can take quadratic time on the regular patterns of a grid.
            draw = mod(48271 * draw, 2147483647_long)
            pivot = keys(low + mod(draw, high - low + 1))
            i = low
            j = high
            do while (i <= j)
                do while (keys(i) < pivot)
                    i = i + 1
                end do
                do while (keys(j) > pivot)
                    j = j - 1
                end do
                if (i > j) exit
                key = keys(i)
                keys(i) = keys(j)
                keys(j) = key
                item = items(i)
                items(i) = items(j)
                items(j) = item
                i = i + 1
                j = j - 1
            end do
            if (j < smallest) low = i
            if (smallest < i) high = j
        end do
    end subroutine partition

end module pyda_tree
