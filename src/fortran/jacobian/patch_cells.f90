!> Products with the members, cell by cell.
!>
!> The entries are sorted by cell: those of cell c are starts(c) + 1 to starts(c + 1), and the p-th
!> is entry order(p) + 1 of a state. Its members are x(:, p), padded with zeros, times a scale.
module pyda_patch_cells
    use pyda_base, only: cache_line, dp, is_finite, long, not_finite, out_of_memory, sp, success, &
                         team_size, to_alignment
    use pyda_patch_blocks, only: add_columns, block_length, dot_columns, group, longest, widen
    use pyda_tiles, only: tile
    use, intrinsic :: iso_c_binding, only: c_loc
    implicit none (type, external)
    private
    public :: expand_cells, gram_panel, pack_members, sum_cells

contains

    !> Sort the members by cell, and divide each entry by a power of two to bring it near 1.
    subroutine pack_members(members, order, threads, x, scales, status)
        real(dp), contiguous, intent(in) :: members(:, :)
        integer(long), intent(in) :: order(:)
        integer, intent(in) :: threads
        real(sp), contiguous, intent(out) :: x(:, :)
        real(dp), intent(out) :: scales(:)
        integer, intent(out) :: status

        integer(long), allocatable :: place(:)
        real(dp) :: largest(longest), total(longest), inverse
        integer(long) :: n, skip, p
        integer :: team, count, m, i, j

        n = size(order, kind=long)
        count = size(members, 2)
        allocate (place(n), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        do p = 1, n
            place(order(p) + 1) = p
        end do
        team = team_size(threads, n, 16.0_dp * size(x, kind=long))
        !$omp parallel do num_threads(team) reduction(max: status) &
        !$omp private(largest, total, inverse, p, m, i, j)
        do skip = 0, n - 1, longest
            m = int(min(n - skip, int(longest, long)))
            largest = 0
            total = 0
            do i = 1, count
                largest(:m) = max(largest(:m), abs(members(skip + 1:skip + m, i)))
                total(:m) = total(:m) + 0 * members(skip + 1:skip + m, i)  ! max may drop a NaN
            end do
            if (.not. is_finite(sum(total))) then
                status = not_finite
                cycle
            end if
            do j = 1, m
                p = place(skip + j)
                scales(p) = set_exponent(1.0_dp, exponent(max(largest(j), tiny(inverse))))
                inverse = 1 / scales(p)
                if (.not. largest(j) > 0) scales(p) = 0
                x(:count, p) = real(inverse * members(skip + j, :), sp)
                x(count + 1:, p) = 0
            end do
        end do
    end subroutine pack_members

    !> sums(:, c, r) = the sum over cell c of factors(p) vectors(order(p) + 1, r) x(:, p).
    subroutine sum_cells(width, n, cells, rows, x, factors, order, starts, vectors, threads, sums, &
                         status)
        integer, intent(in) :: width, cells, rows, threads
        integer(long), intent(in) :: n, order(n), starts(cells + 1)
        real(sp), intent(in) :: x(width, n)
        real(dp), intent(in) :: factors(n), vectors(n, rows)
        real(dp), intent(out) :: sums(width, cells, rows)
        integer, intent(out) :: status

        integer :: team

        team = team_size(threads, int(cells, long), 2.0_dp * (rows + 4) * size(x, kind=long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_cells(status)
        !$omp end parallel

    contains

        subroutine take_cells(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: wide(:)
            real(dp), allocatable :: a(:, :)
            integer(long) :: skip
            integer :: length, first, c, m, r, j

            length = block_length(width)
            allocate (wide(width * length + cache_line), a(longest, rows), stat=status)
            if (status /= 0) status = out_of_memory
            if (status == success) first = 1 + to_alignment(c_loc(wide), 64)
            !$omp do schedule(dynamic, 1 + cells / (8 * team))
            do c = 1, cells
                if (status /= success) cycle
                if (starts(c) == starts(c + 1)) sums(:, c, :) = 0
                do skip = starts(c), starts(c + 1) - 1, length
                    m = int(min(starts(c + 1) - skip, int(length, long)))
                    do r = 1, rows
                        !GCC$ novector
                        do j = 1, m
                            a(j, r) = factors(skip + j) * vectors(order(skip + j) + 1, r)
                        end do
                    end do
                    if (rows >= group) call widen(width * m, x(1, skip + 1), wide(first))
                    call add_columns(width, m, rows, x(1, skip + 1), wide(first), a, &
                                     skip > starts(c), int(width, long) * cells, sums(1, c, 1))
                end do
            end do
        end subroutine take_cells

    end subroutine sum_cells

    !> The transpose of `sum_cells`: vectors(order(p) + 1, r) = factors(p) x(:, p) . u(:, c, r).
    subroutine expand_cells(width, n, cells, rows, x, factors, order, starts, u, threads, vectors, &
                            status)
        integer, intent(in) :: width, cells, rows, threads
        integer(long), intent(in) :: n, order(n), starts(cells + 1)
        real(sp), intent(in) :: x(width, n)
        real(dp), intent(in) :: factors(n), u(width, cells, rows)
        real(dp), intent(out) :: vectors(n, rows)
        integer, intent(out) :: status

        integer :: team

        team = team_size(threads, int(cells, long), 2.0_dp * (rows + 4) * size(x, kind=long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_cells(status)
        !$omp end parallel

    contains

        subroutine take_cells(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: wide(:)
            real(dp), allocatable :: dots(:, :)
            real(dp) :: result
            integer(long) :: skip
            integer :: length, first, c, m, r, j

            length = block_length(width)
            allocate (wide(width * length + cache_line), dots(longest, rows), stat=status)
            if (status /= 0) status = out_of_memory
            if (status == success) first = 1 + to_alignment(c_loc(wide), 64)
            !$omp do schedule(dynamic, 1 + cells / (8 * team))
            do c = 1, cells
                if (status /= success) cycle
                do skip = starts(c), starts(c + 1) - 1, length
                    m = int(min(starts(c + 1) - skip, int(length, long)))
                    if (rows >= group) call widen(width * m, x(1, skip + 1), wide(first))
                    call dot_columns(width, m, rows, x(1, skip + 1), wide(first), &
                                     int(width, long) * cells, u(1, c, 1), dots)
                    do r = 1, rows
                        !GCC$ novector
                        do j = 1, m
                            result = factors(skip + j) * dots(j, r)
                            vectors(order(skip + j) + 1, r) = result
                            if (.not. abs(result) <= huge(result)) status = not_finite
                        end do
                    end do
                end do
            end do
        end subroutine take_cells

    end subroutine expand_cells

    !> Each cell's sum of factors(p) x(:height, p) x(:height, p)^T, in its last `tile` columns.
    subroutine gram_panel(width, n, cells, height, x, factors, starts, threads, sums, status)
        integer, intent(in) :: width, cells, height, threads
        integer(long), intent(in) :: n, starts(cells + 1)
        real(sp), intent(in) :: x(width, n)
        real(dp), intent(in) :: factors(n)
        real(dp), intent(out) :: sums(height, cells, tile)
        integer, intent(out) :: status

        integer :: team

        team = team_size(threads, int(cells, long), 2.0_dp * tile * height * n)
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_cells(status)
        !$omp end parallel

    contains

        subroutine take_cells(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: wide(:)
            real(dp) :: a(longest, tile)
            integer(long) :: skip
            integer :: length, first, c, m, j

            length = block_length(height)
            allocate (wide(height * length + cache_line), stat=status)
            if (status /= 0) status = out_of_memory
            if (status == success) first = 1 + to_alignment(c_loc(wide), 64)
            !$omp do schedule(dynamic, 1 + cells / (8 * team))
            do c = 1, cells
                if (status /= success) cycle
                if (starts(c) == starts(c + 1)) sums(:, c, :) = 0
                do skip = starts(c), starts(c + 1) - 1, length
                    m = int(min(starts(c + 1) - skip, int(length, long)))
                    do j = 1, m
                        call widen(height, x(1, skip + j), wide(first + (j - 1) * height))
                        a(j, :) = factors(skip + j) * x(height - tile + 1:height, skip + j)
                    end do
                    ! A tile is whole groups of rows, so only `wide` is read.
                    call add_columns(height, m, tile, x(1, skip + 1), wide(first), a, &
                                     skip > starts(c), int(height, long) * cells, sums(1, c, 1))
                end do
            end do
        end subroutine take_cells

    end subroutine gram_panel

end module pyda_patch_cells
