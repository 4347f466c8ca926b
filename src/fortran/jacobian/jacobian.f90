!> Products with a sparse matrix whose rows have about equal lengths, and with its transpose.
!>
!> The rows are cut into slices of `lanes`, padded with zeros. Place j of row i in slice s holds
!> values(i, j, s), in column columns(i, j, s), counted from 1; `columns` may have more places than
!> `values`. On a grid the columns of one place are mostly consecutive. Then runs(j, s) is the first
!> of them, and the product needs neither the indices nor a gather. Otherwise it is 0.
module pyda_jacobian
    use, intrinsic :: iso_c_binding, only: c_intptr_t, c_loc
    use pyda_base, only: dp, long, out_of_memory, pieces, success, team_size
    implicit none (type, external)
    private
    public :: multiply

    integer, parameter, public :: lanes = 32

    ! Vectors that are interleaved, to fill a cache line, and pass through the matrix together.
    integer, parameter :: panel = 8
    ! Fewer vectors than this do not repay the interleaving.
    integer, parameter :: fewest_in_panel = 4

contains

    !> y = A x, or y = A^T x, for each column of x.
    subroutine multiply(values, columns, runs, transposed, x, threads, y, status)
        real(dp), contiguous, intent(in) :: values(:, :, :), x(:, :)
        integer, contiguous, intent(in) :: columns(:, :, :), runs(:, :)
        logical, intent(in) :: transposed
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: y(:, :)
        integer, intent(out) :: status

        real(dp) :: work
        integer(long) :: k, slices, vector, slice
        integer :: places, team

        k = size(x, 2, long)
        places = size(values, 2)
        slices = size(values, 3, long)
        work = 4.0_dp * size(values, kind=long) * k
        status = success
        if (k >= fewest_in_panel) then
            team = team_size(threads, pieces(k, panel), work)
            !$omp parallel num_threads(team) reduction(max: status)
            call take_panels(status)
            !$omp end parallel
        else if (transposed) then
            ! Slices add to the same entries, so one thread takes all of a vector's.
            team = team_size(threads, k, work)
            !$omp parallel do num_threads(team) private(slice)
            do vector = 1, k
                y(:, vector) = 0
                do slice = 1, slices
                    call scatter(places, values(:, :, slice), columns(:, :, slice), &
                                 runs(:, slice), x((slice - 1) * lanes + 1:, vector), y(:, vector))
                end do
            end do
        else
            team = team_size(threads, slices, work)
            !$omp parallel do num_threads(team) private(vector)
            do slice = 1, slices
                do vector = 1, k
                    call gather(places, values(:, :, slice), columns(:, :, slice), &
                                runs(:, slice), x(:, vector), y((slice - 1) * lanes + 1:, vector))
                end do
            end do
        end if

    contains

        subroutine take_panels(status)
            integer, intent(out) :: status

            real(dp), allocatable, target :: room(:)
            integer(long) :: n, start, first, last

            n = merge(size(y, 1, long), size(x, 1, long), transposed)
            allocate (room(panel * (n + 1)), stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic)
            do first = 1, k, panel
                if (status /= success) cycle
                last = min(first + panel - 1, k)
                ! Begin on a cache line, so that no entry's panel straddles two.
                start = 1 + modulo(-transfer(c_loc(room), 0_c_intptr_t) / 8, int(panel, c_intptr_t))
                if (transposed) then
                    call scatter_panel(values, columns, x(:, first:last), room(start:), &
                                       y(:, first:last))
                else
                    call gather_panel(values, columns, x(:, first:last), room(start:), &
                                      y(:, first:last))
                end if
            end do
        end subroutine take_panels

    end subroutine multiply

    !> Set the leading entries of y to one slice times x.
    pure subroutine gather(places, values, columns, runs, x, y)
        integer, intent(in) :: places, columns(lanes, places), runs(places)
        real(dp), intent(in) :: values(lanes, places)
        real(dp), contiguous, intent(in) :: x(:)
        real(dp), contiguous, intent(inout) :: y(:)

        real(dp) :: sums(lanes)
        integer :: rows, i, j

        sums = 0
        do j = 1, places
            if (runs(j) > 0) then
                !$omp simd
                do i = 1, lanes
                    sums(i) = sums(i) + values(i, j) * x(runs(j) + i - 1_long)
                end do
            else
                !$omp simd
                do i = 1, lanes
                    sums(i) = sums(i) + values(i, j) * x(columns(i, j))
                end do
            end if
        end do
        rows = min(lanes, size(y))
        y(:rows) = sums(:rows)
    end subroutine gather

    !> Add to y one slice's transpose times the leading entries of x.
    pure subroutine scatter(places, values, columns, runs, x, y)
        integer, intent(in) :: places, columns(lanes, places), runs(places)
        real(dp), intent(in) :: values(lanes, places)
        real(dp), contiguous, intent(in) :: x(:)
        real(dp), contiguous, intent(inout) :: y(:)

        integer :: i, j

        do j = 1, places
            if (runs(j) > 0) then
                !$omp simd
                do i = 1, lanes
                    y(runs(j) + i - 1_long) = y(runs(j) + i - 1_long) + values(i, j) * x(i)
                end do
            else
                do i = 1, min(lanes, size(x))
                    y(columns(i, j)) = y(columns(i, j)) + values(i, j) * x(i)
                end do
            end if
        end do
    end subroutine scatter

    !> y = A x, for at most `panel` vectors.
    pure subroutine gather_panel(values, columns, x, interleaved, y)
        real(dp), contiguous, intent(in) :: values(:, :, :), x(:, :)
        integer, contiguous, intent(in) :: columns(:, :, :)
        real(dp), intent(out) :: interleaved(panel, size(x, 1))
        real(dp), contiguous, intent(out) :: y(:, :)

        real(dp) :: tile(panel, lanes)
        integer :: slice, skip, rows, column, i, j, v

        call interleave(x, 0, size(x, 1), interleaved)
        do slice = 1, size(values, 3)
            tile = 0
            do j = 1, size(values, 2)
                do i = 1, lanes
                    column = columns(i, j, slice)
                    !$omp simd
                    do v = 1, panel
                        tile(v, i) = tile(v, i) + values(i, j, slice) * interleaved(v, column)
                    end do
                end do
            end do
            skip = (slice - 1) * lanes
            rows = min(lanes, size(y, 1) - skip)
            call separate(tile, skip, rows, y)
        end do
    end subroutine gather_panel

    !> y = A^T x, for at most `panel` vectors.
    pure subroutine scatter_panel(values, columns, x, interleaved, y)
        real(dp), contiguous, intent(in) :: values(:, :, :), x(:, :)
        integer, contiguous, intent(in) :: columns(:, :, :)
        real(dp), contiguous, intent(out) :: y(:, :)
        real(dp), intent(out) :: interleaved(panel, size(y, 1))

        real(dp) :: tile(panel, lanes)
        integer :: slice, skip, rows, column, i, j, v

        interleaved = 0
        do slice = 1, size(values, 3)
            skip = (slice - 1) * lanes
            rows = min(lanes, size(x, 1) - skip)
            call interleave(x, skip, rows, tile)
            do j = 1, size(values, 2)
                do i = 1, rows
                    column = columns(i, j, slice)
                    !$omp simd
                    do v = 1, panel
                        interleaved(v, column) = interleaved(v, column) &
                                                 + values(i, j, slice) * tile(v, i)
                    end do
                end do
            end do
        end do
        call separate(interleaved, 0, size(y, 1), y)
    end subroutine scatter_panel

    !> Transpose `rows` entries of each vector, after `skip`. The last vector fills a short panel.
    pure subroutine interleave(vectors, skip, rows, interleaved)
        real(dp), contiguous, intent(in) :: vectors(:, :)
        integer, intent(in) :: skip, rows
        real(dp), intent(out) :: interleaved(panel, rows)

        integer :: i, v

        do i = 1, rows
            do v = 1, panel
                interleaved(v, i) = vectors(skip + i, min(v, size(vectors, 2)))
            end do
        end do
    end subroutine interleave

    !> Undo `interleave`.
    pure subroutine separate(interleaved, skip, rows, vectors)
        integer, intent(in) :: skip, rows
        real(dp), intent(in) :: interleaved(panel, rows)
        real(dp), contiguous, intent(inout) :: vectors(:, :)

        integer :: first, last, v

        do first = 1, rows, lanes
            last = min(first + lanes - 1, rows)
            do v = 1, size(vectors, 2)
                vectors(skip + first:skip + last, v) = interleaved(v, first:last)
            end do
        end do
    end subroutine separate

end module pyda_jacobian
