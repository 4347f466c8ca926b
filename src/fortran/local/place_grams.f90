!> S^T S and S^T d at many nodes, where several observations share each place.
!>
!> The observations at one place have one weight. So their products are summed once, and each node
!> adds up the places' sums. With r observations at a place, that is r times less arithmetic.
!> The matrices are made a tile at a time, and the places taken in batches that stay in the cache.
!> Four nodes share each load of a place's tile. That works best if places, and nodes, whose numbers
!> are close are themselves close. A node's sums do not depend on which others it is taken with.
module pyda_place_grams
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: cache_line, dp, long, out_of_memory, pieces, share_start, success, &
                         to_alignment
    use pyda_patch_blocks, only: combine, group
    use pyda_tiles, only: tile
    implicit none (type, external)
    private
    public :: sum_places

    integer, parameter :: batch = 40  ! places, whose tiles fill 20 kB
    integer, parameter :: run_length = 64  ! nodes, whose pairs are sorted together
    integer, parameter :: together = 900  ! observations, which stay in the cache for all the tiles

    !> Pairs of a node and a place, sorted by the place's batch and then by node.
    type :: pairs_t
        integer(long), allocatable :: ends(:)  !! of each batch's pairs, from index 0
        integer, allocatable :: node(:), place(:)  !! the place is counted within its batch
        real(dp), allocatable :: weight(:)
    end type pairs_t

    !> The weights of a run of nodes. For each batch, the nodes that it reaches are in groups of
    !> four, each with a dense block over the places that any of the four sees.
    type :: blocks_t
        integer(long), allocatable :: ends(:)  !! of each batch's groups, from index 0
        integer(long), allocatable :: nodes(:, :)  !! from 0; spare ones in a group repeat the last
        integer(long), allocatable :: starts(:)  !! of each group's rows in `place` and `weight`
        integer, allocatable :: place(:)
        real(dp), allocatable :: weight(:, :)
    end type blocks_t

contains

    !> Each S^T d, and the tiles that touch the upper triangle of each S^T S. These lie one after
    !> another, down each column of tiles in turn. The other arguments are those of `solve_nodes`.
    subroutine sum_places(whitened, innovation, indptr, indices, weights, starts, observations, &
                          team, grams, pulls, status)
        real(dp), contiguous, intent(in) :: whitened(:, :), innovation(:), weights(:)
        integer(long), contiguous, intent(in) :: indptr(:), indices(:), starts(0:), observations(:)
        integer, intent(in) :: team
        real(dp), contiguous, intent(out) :: grams(:, :, :), pulls(:, :)
        integer, intent(out) :: status

        type(blocks_t), allocatable :: runs(:)
        integer(long) :: nodes, places, before, through, node, first, last
        integer :: n, tiles, run, task

        n = size(whitened, 1)
        tiles = n / tile * (n / tile + 1) / 2
        nodes = size(pulls, 2, long)
        places = ubound(starts, 1, long)
        allocate (runs(pieces(nodes, run_length)), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        !$omp parallel do num_threads(team) schedule(dynamic) private(before, through) &
        !$omp reduction(max: status)
        do run = 1, size(runs)
            before = share_start(run, size(runs), nodes)
            through = share_start(run + 1, size(runs), nodes)
            if (status <= success) call make_blocks(before, indptr(before + 1:through + 1), &
                                                    indices, weights, places, runs(run), status)
        end do
        if (status /= success) return
        !$omp parallel num_threads(team) private(first, last)
        !$omp do
        do node = 1, nodes
            call clear(tiles * tile**2, grams(:, :, node))
            pulls(:, node) = 0
        end do
        last = 0
        do while (last < pieces(places, batch))
            first = last + 1
            last = first
            if (.not. reached(first)) cycle
            do while (last * batch < places)
                if (starts(last * batch) - starts((first - 1) * batch) >= together) exit
                last = last + 1
            end do
            !$omp do schedule(dynamic)
            do task = 0, tiles + n / tile - 1
                if (task < tiles) then
                    call sum_part(task, first, last, tile**2, n**2, task * tile**2, grams)
                else
                    call sum_part(task, first, last, tile, n, (task - tiles) * tile, pulls)
                end if
            end do
        end do
        !$omp end parallel

    contains

        !> Whether batch b reaches any node.
        pure logical function reached(b)
            integer(long), intent(in) :: b

            integer :: run

            reached = .false.
            do run = 1, size(runs)
                reached = reached .or. runs(run)%ends(b) > runs(run)%ends(b - 1)
            end do
        end function reached

        !> Add some batches to one tile, or to `tile` entries of S^T d, at every node.
        subroutine sum_part(task, first, last, width, stride, skip, totals)
            integer, intent(in) :: task, width
            integer(long), intent(in) :: first, last
            integer, intent(in) :: stride, skip  !! from node to node, and from a node to this part
            real(dp), intent(inout) :: totals(stride * nodes)

            real(dp), target :: room(tile**2 * batch + cache_line)
            real(dp), contiguous, pointer :: sums(:)
            integer(long) :: b, g
            integer :: length, i, j, run

            sums => room(1 + to_alignment(c_loc(room), 64):)
            i = task
            j = 0
            do while (i > j)
                j = j + 1
                i = i - j
            end do
            do b = first, last
                if (.not. reached(b)) cycle
                length = int(min(places - (b - 1) * batch, int(batch, long)))
                if (task < tiles) then
                    call outer_products(n, size(whitened, 2, long), whitened, tile * i, tile * j, &
                                        length, starts((b - 1) * batch:), observations, sums)
                else
                    call place_pulls(n, size(whitened, 2, long), whitened, innovation, skip, &
                                     length, starts((b - 1) * batch:), observations, sums)
                end if
                do run = 1, size(runs)
                    associate (own => runs(run))
                        do g = own%ends(b - 1) + 1, own%ends(b)
                            call combine(width, int(own%starts(g + 1) - own%starts(g)), &
                                         size(sums, kind=long), sums, own%place(own%starts(g)), &
                                         size(own%weight, 1, long), own%weight(own%starts(g), 1), &
                                         .true., stride * own%nodes(:, g) + skip, &
                                         size(totals, kind=long), totals)
                        end do
                    end associate
                end do
            end do
        end subroutine sum_part

    end subroutine sum_places

    pure subroutine clear(length, sums)
        integer, intent(in) :: length
        real(dp), intent(out) :: sums(length)

        sums = 0
    end subroutine clear

    !> The blocks of the nodes that follow the first `before`, whose sparse rows are `indptr`.
    pure subroutine make_blocks(before, indptr, indices, weights, places, blocks, status)
        integer(long), intent(in) :: before, places
        integer(long), contiguous, intent(in) :: indptr(:), indices(:)
        real(dp), contiguous, intent(in) :: weights(:)
        type(blocks_t), intent(out) :: blocks
        integer, intent(out) :: status

        type(pairs_t) :: pairs
        real(dp) :: dense(0:batch - 1, group)
        integer(long) :: batches, total, most, b, pair, g, row
        integer :: node, k, place

        call sort_pairs(indptr, indices, weights, places, pairs, status)
        if (status /= success) return
        batches = ubound(pairs%ends, 1, long)
        total = pairs%ends(batches)
        most = min(total, batches * pieces(size(indptr, kind=long), group))
        allocate (blocks%ends(0:batches), blocks%nodes(group, most), blocks%starts(most + 1), &
                  blocks%place(total), blocks%weight(total, group), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        blocks%ends(0) = 0
        blocks%starts(1) = 1
        pair = 1
        row = 1
        g = 0
        do b = 1, batches
            do while (pair <= pairs%ends(b))
                g = g + 1
                dense = 0
                do k = 1, group
                    if (pair > pairs%ends(b)) then
                        dense(:, k) = dense(:, max(k - 1, 1))
                    else
                        node = pairs%node(pair)
                    end if
                    blocks%nodes(k, g) = before + node - 1
                    do while (pair <= pairs%ends(b))
                        if (pairs%node(pair) /= node) exit
                        dense(pairs%place(pair), k) = pairs%weight(pair)
                        pair = pair + 1
                    end do
                end do
                do place = 0, batch - 1
                    if (sum(dense(place, :)) == 0) cycle
                    blocks%place(row) = place
                    blocks%weight(row, :) = dense(place, :)
                    row = row + 1
                end do
                blocks%starts(g + 1) = row
            end do
            blocks%ends(b) = g
        end do
    end subroutine make_blocks

    !> For each place, the `tile` entries after entry i of its columns times their innovations.
    pure subroutine place_pulls(n, m, whitened, innovation, i, places, starts, columns, sums)
        integer, intent(in) :: n, i, places
        integer(long), intent(in) :: m, starts(places + 1), columns(m)
        real(dp), intent(in) :: whitened(n, 0:m - 1), innovation(0:m - 1)
        real(dp), intent(out) :: sums(tile, places)

        integer(long) :: k
        integer :: place

        sums = 0
        do place = 1, places
            do k = starts(place) + 1, starts(place + 1)
                sums(:, place) = sums(:, place) &
                                 + innovation(columns(k)) * whitened(i + 1:i + tile, columns(k))
            end do
        end do
    end subroutine place_pulls

    !> For each place, one tile of the sum of the outer products of its columns of `whitened`.
    pure subroutine outer_products(n, m, whitened, i, j, places, starts, columns, sums)
        integer, intent(in) :: n, i, j, places
        integer(long), intent(in) :: m, starts(places + 1), columns(m)
        real(dp), intent(in) :: whitened(n, 0:m - 1)
        real(dp), intent(out) :: sums(tile, tile, places)

        real(dp) :: total(tile, tile)
        integer(long) :: k, column
        integer :: place, across, lane

        do place = 1, places
            total = 0
            !GCC$ unroll 1
            do k = starts(place) + 1, max(starts(place + 1), starts(place) + 1)  ! none is empty
                column = columns(k)
                !GCC$ unroll 8
                do across = 1, tile
                    !$omp simd
                    do lane = 1, tile
                        total(lane, across) = total(lane, across) + whitened(i + lane, column) &
                                              * whitened(j + across, column)
                    end do
                end do
            end do
            !GCC$ unroll 8
            do across = 1, tile
                !$omp simd
                do lane = 1, tile
                    sums(lane, across, place) = 0 + total(lane, across)  ! as in pyda_patch_blocks
                end do
            end do
        end do
    end subroutine outer_products

    !> A counting sort, which leaves out the pairs of no weight.
    pure subroutine sort_pairs(indptr, indices, weights, places, pairs, status)
        integer(long), contiguous, intent(in) :: indptr(:), indices(:)
        real(dp), contiguous, intent(in) :: weights(:)
        integer(long), intent(in) :: places
        type(pairs_t), intent(out) :: pairs
        integer, intent(out) :: status

        integer(long), allocatable :: filled(:)
        integer(long) :: total, pair, b
        integer :: node

        total = indptr(size(indptr)) - indptr(1)
        allocate (pairs%ends(0:pieces(places, batch)), filled(0:pieces(places, batch)), &
                  pairs%node(total), pairs%place(total), pairs%weight(total), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        pairs%ends(:) = 0
        do pair = indptr(1) + 1, indptr(1) + total
            b = indices(pair) / batch + 1
            if (weights(pair) > 0) pairs%ends(b) = pairs%ends(b) + 1
        end do
        do b = 1, ubound(filled, 1, long)
            pairs%ends(b) = pairs%ends(b) + pairs%ends(b - 1)
        end do
        filled(:) = pairs%ends
        do node = 1, size(indptr) - 1
            do pair = indptr(node) + 1, indptr(node + 1)
                if (weights(pair) == 0) cycle
                b = indices(pair) / batch
                filled(b) = filled(b) + 1
                pairs%node(filled(b)) = node
                pairs%place(filled(b)) = int(indices(pair) - b * batch)
                pairs%weight(filled(b)) = weights(pair)
            end do
        end do
    end subroutine sort_pairs

end module pyda_place_grams
