!> Products with the sparse weights between nodes and cells.
!>
!> Neighbouring rows have most of their columns in common. So the rows go in groups of four, each
!> stored as a dense block over all the columns that it uses, and a column is loaded once for four
!> rows. Rows and columns are counted from 0.
module pyda_patch_weights
    use pyda_base, only: dp, long, out_of_memory, share_start, success, team_size
    use pyda_patch_blocks, only: combine, group
    implicit none (type, external)
    private
    public :: group_rows, merge_rows, weighted_sums

    ! Each thread looks for companions only among its own rows, so more would find poorer ones.
    integer, parameter :: most_threads_to_group = 4

contains

    !> Group the rows. The products do not depend on the groups, but their speed does.
    !>
    !> The matrix and its transpose come in compressed sparse row form, with sorted indices.
    subroutine group_rows(starts, columns, column_starts, rows, threads, groups, status)
        integer(long), intent(in) :: starts(0:), column_starts(0:)
        integer, intent(in) :: columns(:), rows(:), threads
        integer, intent(out) :: groups(:, :)
        integer, intent(out) :: status

        integer(long) :: count, before, through
        integer :: team, share

        count = size(groups, 2, long)
        team = team_size(min(threads, most_threads_to_group), count, &
                         200.0_dp * size(columns, kind=long))
        status = success
        !$omp parallel do num_threads(team) private(before, through) reduction(max: status)
        do share = 1, team
            if (status > success) cycle
            before = share_start(share, team, count)
            through = share_start(share + 1, team, count)
            call group_run(starts, columns, column_starts, rows, int(group * before), &
                           int(min(group * through, ubound(starts, 1, long))) - 1, &
                           groups(:, before + 1:through), status)
        end do
    end subroutine group_rows

    !> Put each row from `first` to `last` that is still free with the three free ones among them
    !> that share most columns with it. Spare places in the last group repeat a row.
    pure subroutine group_run(starts, columns, column_starts, rows, first, last, groups, status)
        integer(long), intent(in) :: starts(0:), column_starts(0:)
        integer, intent(in) :: columns(:), rows(:), first, last
        integer, intent(out) :: groups(:, :)
        integer, intent(out) :: status

        integer, allocatable :: shared(:), met(:)
        logical, allocatable :: free(:)
        integer(long) :: i, j
        integer :: next, found, row, g, k

        allocate (shared(first:last), met(last - first + 1), free(first:last), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        shared = 0
        free = .true.
        next = first
        do g = 1, size(groups, 2)
            found = 0
            do k = 1, group
                do while (next < last .and. .not. free(next))
                    next = next + 1
                end do
                row = next
                do i = 1, found
                    if (free(met(i)) .and. shared(met(i)) > shared(row)) row = met(i)
                end do
                if (.not. free(row)) row = groups(1, g)
                groups(k, g) = row
                free(row) = .false.
                if (k == group) exit
                do i = starts(row) + 1, starts(row + 1)
                    do j = column_starts(columns(i) + 1), column_starts(columns(i)) + 1, -1
                        if (rows(j) < next) exit  ! all before are taken
                        if (rows(j) > last) cycle
                        if (.not. free(rows(j))) cycle
                        if (shared(rows(j)) == 0) then
                            found = found + 1
                            met(found) = rows(j)
                        end if
                        shared(rows(j)) = shared(rows(j)) + 1
                    end do
                end do
            end do
            do i = 1, found
                shared(met(i)) = 0
            end do
        end do
        status = success
    end subroutine group_run

    !> Merge the sorted rows of each group into its block, as `weighted_sums` takes it.
    !> Unless `fill`, only find the blocks' `starts`, which filling needs.
    subroutine merge_rows(row_starts, row_columns, row_values, groups, fill, threads, starts, &
                          columns, values)
        integer(long), intent(in) :: row_starts(0:)
        integer, intent(in) :: row_columns(:), groups(:, :), threads
        real(dp), intent(in) :: row_values(:)
        logical, intent(in) :: fill
        integer(long), intent(inout) :: starts(0:)
        integer, intent(inout) :: columns(:)
        real(dp), intent(inout) :: values(:, :)

        integer(long) :: next(group), ends(group), found, at
        integer :: heads(group), team, column, g, k

        team = team_size(threads, size(groups, 2, long), 50.0_dp * size(row_values, kind=long))
        !$omp parallel do num_threads(team) private(next, ends, found, at, heads, column, k)
        do g = 1, size(groups, 2)
            next = row_starts(groups(:, g)) + 1
            ends = row_starts(groups(:, g) + 1)
            found = 0
            do
                do k = 1, group
                    heads(k) = huge(column)
                    if (next(k) <= ends(k)) heads(k) = row_columns(next(k))
                end do
                column = minval(heads)
                if (column == huge(column)) exit
                found = found + 1
                if (fill) then
                    at = starts(g - 1) + found
                    columns(at) = column
                    do k = 1, group
                        values(at, k) = 0
                        if (heads(k) == column) values(at, k) = row_values(next(k))
                    end do
                end if
                next = next + merge(1, 0, heads == column)
            end do
            if (.not. fill) starts(g) = found
        end do
        if (fill) return
        starts(0) = 0
        do g = 1, size(groups, 2)
            starts(g) = starts(g) + starts(g - 1)
        end do
    end subroutine merge_rows

    !> y(:, i, r) = the sum over j of weight(i, j) x(:, j, r).
    !>
    !> Group g has the rows groups(:, g), and the places starts(g) + 1 to starts(g + 1) of `columns`
    !> and `values`. Both of these end with a spare place, so that every group has a first one.
    subroutine weighted_sums(width, inputs, outputs, rows, count, places, groups, starts, columns, &
                             values, x, threads, y)
        integer, intent(in) :: width, inputs, outputs, rows, count, threads
        integer(long), intent(in) :: places, starts(count + 1)
        integer, intent(in) :: groups(group, count), columns(places)
        real(dp), intent(in) :: values(places, group), x(int(width, long) * inputs, rows)
        real(dp), intent(out) :: y(int(width, long) * outputs, rows)

        integer(long) :: skips(group)
        integer :: team, r, g

        team = team_size(threads, int(count, long) * rows, 2.0_dp * group * width * rows * places)
        !$omp parallel do num_threads(team) collapse(2) private(skips) &
        !$omp schedule(dynamic, 1 + count / (4 * team))
        do r = 1, rows
            do g = 1, count
                skips = int(width, long) * groups(:, g)
                call combine(width, int(starts(g + 1) - starts(g)), size(x, 1, long), x(:, r), &
                             columns(starts(g) + 1), places, values(starts(g) + 1, 1), .false., &
                             skips, size(y, 1, long), y(:, r))
            end do
        end do
    end subroutine weighted_sums

end module pyda_patch_weights
