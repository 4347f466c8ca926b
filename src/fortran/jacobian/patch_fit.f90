!> Each node's regression in the space of the N members: A = (C + ridge trace(C) / N I)^-1.
!>
!> With C / trace(C) + ridge / N I = U^T U and V = U^-1, A = V V^T / trace(C). Only the triangle V
!> is rounded to float32, so A stays symmetric and positive, and loses half as many digits to its
!> condition number. A triangle is stored in panels of `tile` columns, each down to the diagonal.
module pyda_patch_fit
    use pyda_base, only: cache_line, dp, is_finite, long, not_converged, not_finite, &
                         out_of_memory, sp, success, team_size, to_alignment
    use pyda_lapack, only: dpotrf, dtrtri
    use pyda_patch_blocks, only: add_columns, dot_columns, group, longest, widen
    use pyda_tiles, only: padded, tile
    use, intrinsic :: iso_c_binding, only: c_loc
    implicit none (type, external)
    private
    public :: factorise_nodes, solve_nodes

contains

    !> How many numbers a triangle has in the panels before that of this height.
    pure integer(long) function before(height)
        integer, intent(in) :: height

        before = int(height, long) * (height - tile) / 2
    end function before

    !> Find V and 1 / trace(C) for each node. Both are zero where the trace is.
    subroutine factorise_nodes(members, grams, ridge, threads, triangles, scales, status)
        integer, intent(in) :: members, threads
        real(dp), contiguous, intent(in) :: grams(:)  !! the panels, each (height, nodes, tile)
        real(dp), intent(in) :: ridge
        real(sp), contiguous, intent(out) :: triangles(:, :)
        real(dp), intent(out) :: scales(:)
        integer, intent(out) :: status

        integer(long) :: nodes
        integer :: team, width

        nodes = size(scales, kind=long)
        width = padded(members)
        team = team_size(threads, nodes, 4.0_dp * members * size(grams, kind=long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_nodes(status)
        !$omp end parallel

    contains

        subroutine take_nodes(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: work(:)
            integer(long) :: k
            integer :: first

            allocate (work(int(width, long)**2 + cache_line), stat=status)
            if (status /= 0) status = out_of_memory
            if (status == success) first = 1 + to_alignment(c_loc(work), 64)
            !$omp do schedule(dynamic, 4)
            do k = 1, nodes
                if (status == success) call factorise(k, work(first), status)
            end do
        end subroutine take_nodes

        subroutine factorise(k, u, status)
            integer(long), intent(in) :: k
            real(dp), intent(out) :: u(width, width)
            integer, intent(inout) :: status

            real(dp) :: trace
            integer(long) :: skip
            integer :: height, info, j

            trace = 0
            do j = 1, members
                height = padded(j)
                skip = nodes * before(height) + height * (k - 1 + nodes * mod(j - 1, tile))
                u(:j, j) = grams(skip + 1:skip + j)
                trace = trace + u(j, j)
            end do
            triangles(:, k) = 0
            scales(k) = 0
            if (trace <= 0) return
            scales(k) = 1 / trace
            if (.not. (is_finite(trace) .and. is_finite(scales(k)))) then
                status = not_finite
                return
            end if
            do j = 1, members
                u(:j, j) = scales(k) * u(:j, j)
                u(j, j) = u(j, j) + ridge / members
            end do
            call dpotrf("U", members, u, width, info)
            if (info == 0) call dtrtri("U", "N", members, u, width, info)
            if (info /= 0) status = not_converged
            do j = 1, members
                skip = before(padded(j)) + padded(j) * mod(j - 1, tile)
                triangles(skip + 1:skip + j, k) = real(u(:j, j), sp)
            end do
        end subroutine factorise

    end subroutine factorise_nodes

    !> g(:, k, r) <- A g(:, k, r), with the A of node k.
    subroutine solve_nodes(width, nodes, rows, triangles, scales, threads, g, status)
        integer, intent(in) :: width, nodes, rows, threads
        real(sp), intent(in) :: triangles(before(width + tile), nodes)
        real(dp), intent(in) :: scales(nodes)
        real(dp), intent(inout) :: g(width, nodes, rows)
        integer, intent(out) :: status

        integer :: team

        team = team_size(threads, int(nodes, long), &
                         4.0_dp * (rows + 2) * size(triangles, kind=long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_nodes(status)
        !$omp end parallel

    contains

        subroutine take_nodes(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: work(:)
            integer :: first, k

            allocate (work(width * (tile + rows) + longest * rows + cache_line), stat=status)
            if (status /= 0) status = out_of_memory
            if (status == success) first = 1 + to_alignment(c_loc(work), 64)
            !$omp do schedule(dynamic, 1 + nodes / (8 * team))
            do k = 1, nodes
                if (status /= success) cycle
                call solve(k, work(first), work(first + width * tile), &
                           work(first + width * (tile + rows)))
            end do
        end subroutine take_nodes

        subroutine solve(k, wide, sums, dots)
            integer, intent(in) :: k
            real(dp), intent(out) :: wide(width * tile), sums(width, rows), dots(longest, rows)

            integer(long) :: at
            integer :: height

            sums = 0
            do height = tile, width, tile
                at = before(height) + 1
                if (rows >= group) call widen(height * tile, triangles(at, k), wide)
                call dot_columns(height, tile, rows, triangles(at, k), wide, &
                                 int(width, long) * nodes, g(1, k, 1), dots)
                call add_columns(height, tile, rows, triangles(at, k), wide, dots, .true., &
                                 int(width, long), sums)
            end do
            g(:, k, :) = scales(k) * sums
        end subroutine solve

    end subroutine solve_nodes

end module pyda_patch_fit
