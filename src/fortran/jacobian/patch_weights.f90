!> Products with the sparse weights between nodes and cells.
!>
!> Neighbouring rows have most of their columns in common. So the rows go in groups of four, each
!> stored as a dense block over all the columns that it uses, and a column is loaded once for four
!> rows. Rows and columns are counted from 0.
module pyda_patch_weights
    use pyda_base, only: dp, long, out_of_memory, success, team_size
    use pyda_patch_blocks, only: combine, group
    implicit none (type, external)
    private
    public :: group_rows, weighted_sums

contains

    !> Put each row that is still free with the three free rows that share most columns with it.
    !>
    !> The matrix and its transpose come in compressed sparse row form. Spare places in the last
    !> group repeat a row.
    pure subroutine group_rows(starts, columns, column_starts, rows, groups, status)
        integer(long), intent(in) :: starts(0:), column_starts(0:)
        integer, intent(in) :: columns(:), rows(:)
        integer, intent(out) :: groups(:, :)
        integer, intent(out) :: status

        integer, allocatable :: shared(:), met(:)
        logical, allocatable :: free(:)
        integer(long) :: i, j
        integer :: last, next, found, row, g, k

        last = size(starts) - 2
        allocate (shared(0:last), met(last + 1), free(0:last), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        shared = 0
        free = .true.
        next = 0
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
                    do j = column_starts(columns(i)) + 1, column_starts(columns(i) + 1)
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
    end subroutine group_rows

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
