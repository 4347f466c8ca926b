!> Many small least-squares problems, min |y - X b|, solved for every prefix of X's columns at once.
!>
!> X holds the perturbations of a stencil's entries. With X^T X = L L^T, the factor that is kept is
!> W = L^-1, by rows, packed. Its leading k rows are the factor of the first k entries, so with
!> z = W X^T y their solution is W(:k, :k)^T z(:k), and entry k lowers the squared residual by
!> z(k)^2. White noise is well conditioned, which makes it safe to do without Q.
!>
!> Members are padded as in `pyda_tiles`, results are laid out as in `pyda_jacobian`, and indices
!> are counted from 0.
module pyda_regression
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success, team_size
    use pyda_jacobian, only: lanes
    use pyda_tiles, only: dot
    implicit none (type, external)
    private
    public :: factorise, project_outputs, solve_outputs

    ! A bound on the trace of the inverse of a stencil's correlation matrix. Rounding errors grow
    ! in proportion, so this keeps them to about 1e-8.
    real(dp), parameter :: worst_conditioning = 1.0e8_dp

contains

    !> Factorise each stencil, and cut its count before the first entry that would make it singular.
    subroutine factorise(perturbations, indices, counts, threads, factors, status)
        real(dp), contiguous, intent(in) :: perturbations(:, :)  !! (padded members, n)
        integer, contiguous, intent(in) :: indices(:, :)  !! (width, stencils)
        integer, contiguous, intent(inout) :: counts(:)
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: factors(:, :)  !! (packed(width), stencils)
        integer, intent(out) :: status

        integer :: team

        team = team_size(threads, size(counts, kind=long), &
                         4.0_dp * size(perturbations, 1) * size(factors, kind=long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_stencils(status)
        !$omp end parallel

    contains

        subroutine take_stencils(status)
            integer, intent(out) :: status

            real(dp), allocatable :: z(:), b(:), squares(:)
            real(dp) :: pivot, conditioning
            integer :: width, s, k

            width = size(indices, 1)
            allocate (z(width), b(width), squares(width), stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic, 32)
            do s = 1, size(counts)
                if (status /= success) cycle
                conditioning = 0
                ! Row k of W is the regression of entry k on those before it, scaled by its misfit.
                do k = 1, counts(s)
                    associate (x => perturbations(:, indices(k, s) + 1))
                        call regress(perturbations, indices(:k - 1, s), factors(:, s), x, z, b)
                        squares(k) = dot(size(x), x, x)
                    end associate
                    pivot = squares(k) - sum(z(:k - 1)**2)
                    if (.not. pivot > tiny(pivot)) exit
                    b(k) = -1
                    conditioning = conditioning + sum(squares(:k) * b(:k)**2) / pivot
                    if (.not. conditioning <= worst_conditioning) exit
                    factors(packed(k - 1) + 1:packed(k), s) = b(:k) * (-1 / sqrt(pivot))
                end do
                counts(s) = k - 1
            end do
        end subroutine take_stencils

    end subroutine factorise

    !> Find z for each output, scaled to unit norm, and the errors of prediction of every prefix.
    subroutine project_outputs(perturbations, indices, counts, factors, sites, differences, &
                               penalties, threads, projections, norms, residuals, errors, status)
        real(dp), contiguous, intent(in) :: perturbations(:, :), factors(:, :)
        integer, contiguous, intent(in) :: indices(:, :), counts(:), sites(:)
        real(dp), contiguous, intent(in) :: differences(:, :)  !! (m, members)
        real(dp), contiguous, intent(in) :: penalties(0:)  !! what multiplies RSS, for each size
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: projections(:, :)  !! z, (width, m)
        real(dp), contiguous, intent(out) :: norms(:)  !! of each output's differences
        real(dp), contiguous, intent(out) :: residuals(:)  !! relative RSS of the whole stencil
        real(dp), contiguous, intent(out) :: errors(:, :)  !! sums of squares, (width, slices)
        integer, intent(out) :: status

        integer :: team

        team = team_size(threads, size(errors, 2, long), &
                         8.0_dp * size(perturbations, 1) * size(projections, kind=long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_slices(status)
        !$omp end parallel

    contains

        subroutine take_slices(status)
            integer, intent(out) :: status

            real(dp), allocatable :: y(:, :), b(:)
            integer :: slice, skip, rows, i

            allocate (y(size(perturbations, 1), lanes), b(size(indices, 1)), source=0.0_dp, &
                      stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic, 4)
            do slice = 1, size(errors, 2)
                if (status /= success) cycle
                skip = (slice - 1) * lanes
                rows = min(lanes, size(sites) - skip)
                do i = 1, size(differences, 2)
                    y(i, :rows) = differences(skip + 1:skip + rows, i)
                end do
                errors(:, slice) = 0
                do i = 1, rows
                    call normalise(y(:, i), norms(skip + i))
                    if (.not. is_finite(norms(skip + i))) status = not_finite
                    call project(skip + i, y(:, i), b, errors(:, slice))
                end do
            end do
        end subroutine take_slices

        subroutine project(output, y, b, sums)
            integer, intent(in) :: output
            real(dp), contiguous, intent(inout) :: y(:), b(:), sums(:)

            real(dp) :: rss
            integer :: s, length, k

            s = sites(output) + 1
            length = counts(s)
            associate (z => projections(:, output))
                call regress(perturbations, indices(:length, s), factors(:, s), y, z, b)
                z(length + 1:) = 0
                ! From the residual itself, and then upwards: 1 - |z|^2 would cancel.
                do k = 1, length
                    y = y - b(k) * perturbations(:, indices(k, s) + 1)
                end do
                rss = dot(size(y), y, y)
                residuals(output) = rss
                if (norms(output) == 0) return
                do k = size(z), 1, -1
                    ! Never zero, which an infinite penalty would turn into NaN.
                    sums(k) = sums(k) + max(rss, tiny(rss)) * penalties(min(k, length))
                    rss = rss + z(k)**2
                end do
            end associate
        end subroutine project

    end subroutine project_outputs

    !> Find the coefficients of the prefix that `values` has room for, and raise `residuals` to it.
    subroutine solve_outputs(counts, factors, sites, projections, norms, threads, residuals, &
                             values, status)
        integer, contiguous, intent(in) :: counts(:), sites(:)
        real(dp), contiguous, intent(in) :: factors(:, :), projections(:, :), norms(:)
        integer, intent(in) :: threads
        real(dp), contiguous, intent(inout) :: residuals(:)
        real(dp), contiguous, intent(out) :: values(:, :, :)  !! (lanes, prefix, slices)
        integer, intent(out) :: status

        integer :: team

        team = team_size(threads, size(values, 3, long), &
                         4.0_dp * size(values, 2) * size(values, kind=long))
        status = success
        !$omp parallel num_threads(team) reduction(max: status)
        call take_slices(status)
        !$omp end parallel

    contains

        subroutine take_slices(status)
            integer, intent(out) :: status

            real(dp), allocatable :: b(:)
            integer :: slice, output, s, k, i

            allocate (b(size(values, 2)), stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic, 4)
            do slice = 1, size(values, 3)
                if (status /= success) cycle
                values(:, :, slice) = 0
                do i = 1, min(lanes, size(sites) - (slice - 1) * lanes)
                    output = (slice - 1) * lanes + i
                    s = sites(output) + 1
                    k = min(size(b), counts(s))
                    call times_transpose(k, factors(:, s), projections(:, output), b)
                    values(i, :k, slice) = norms(output) * b(:k)
                    residuals(output) = residuals(output) + sum(projections(k + 1:, output)**2)
                end do
                if (count(.not. is_finite(values(:, :, slice))) > 0) status = not_finite
            end do
        end subroutine take_slices

    end subroutine solve_outputs

    !> z = W X^T y and b = W^T z, for the given entries.
    pure subroutine regress(perturbations, entries, factor, y, z, b)
        real(dp), contiguous, intent(in) :: perturbations(:, :), factor(:), y(:)
        integer, contiguous, intent(in) :: entries(:)
        real(dp), contiguous, intent(inout) :: z(:), b(:)

        real(dp) :: total
        integer :: j, k

        do k = 1, size(entries)
            b(k) = dot(size(y), perturbations(:, entries(k) + 1), y)
        end do
        do k = 1, size(entries)
            total = 0
            do j = 1, k
                total = total + factor(packed(k - 1) + j) * b(j)
            end do
            z(k) = total
        end do
        call times_transpose(size(entries), factor, z, b)
    end subroutine regress

    !> b = W^T z, for the leading `length` rows of W.
    pure subroutine times_transpose(length, factor, z, b)
        integer, intent(in) :: length
        real(dp), intent(in) :: factor(packed(length)), z(length)
        real(dp), intent(out) :: b(length)

        integer :: k

        b = 0
        do k = length, 1, -1
            b(:k) = b(:k) + z(k) * factor(packed(k - 1) + 1:packed(k))
        end do
    end subroutine times_transpose

    !> Scale y to unit norm, unless it is zero, however large or small it is.
    pure subroutine normalise(y, norm)
        real(dp), contiguous, intent(inout) :: y(:)
        real(dp), intent(out) :: norm

        norm = sqrt(dot(size(y), y, y))
        if (norm > 1.0e-100_dp .and. norm < 1.0e100_dp) then
            y = y * (1 / norm)
        else if (any(y /= 0)) then
            norm = maxval(abs(y))
            norm = norm * sqrt(sum((y / norm)**2))
            y = y / norm
        end if
    end subroutine normalise

    !> How many numbers the first k rows of a triangle hold.
    pure integer function packed(k)
        integer, intent(in) :: k

        packed = k * (k + 1) / 2
    end function packed

end module pyda_regression
