!> Local regression: each output's differences on the perturbations of its stencil's entries.
!>
!> One stencil's problem is in `pyda_prefix_fit`. Results are laid out as in `pyda_jacobian`.
module pyda_regression
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success, team_size
    use pyda_jacobian, only: lanes
    use pyda_prefix_fit, only: factorise_stencil, regress, squared_residual, times_transpose
    use pyda_tiles, only: dot, padded
    implicit none (type, external)
    private
    public :: factorise, project_outputs, solve_outputs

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

            real(dp), allocatable :: work(:, :)
            integer :: s

            allocate (work(padded(size(indices, 1)), 3), stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic, 32)
            do s = 1, size(counts)
                if (status /= success) cycle
                call factorise_stencil(size(perturbations, 1), perturbations, counts(s), &
                                       indices(:, s), factors(:, s), work)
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

            allocate (y(size(perturbations, 1), lanes), b(padded(size(indices, 1))), &
                      source=0.0_dp, stat=status)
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
            real(dp), contiguous, intent(in) :: y(:)
            real(dp), contiguous, intent(inout) :: b(:), sums(:)

            real(dp) :: rss
            integer :: s, length, k

            s = sites(output) + 1
            length = counts(s)
            associate (z => projections(:, output))
                call regress(size(y), perturbations, length, indices(:, s), factors(:, s), y, z, b)
                z(length + 1:) = 0
                ! From the residual itself, and then upwards: 1 - |z|^2 would cancel.
                rss = squared_residual(size(y), perturbations, length, indices(:, s), y, b)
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

            allocate (b(padded(size(values, 2))), stat=status)
            if (status /= 0) status = out_of_memory
            !$omp do schedule(dynamic, 4)
            do slice = 1, size(values, 3)
                if (status /= success) cycle
                values(:, :, slice) = 0
                do i = 1, min(lanes, size(sites) - (slice - 1) * lanes)
                    output = (slice - 1) * lanes + i
                    s = sites(output) + 1
                    k = min(size(values, 2), counts(s))
                    call times_transpose(k, factors(:, s), projections(:, output), b)
                    values(i, :k, slice) = norms(output) * b(:k)
                    residuals(output) = residuals(output) + sum(projections(k + 1:, output)**2)
                end do
                if (count(.not. abs(values(:, :, slice)) <= huge(b)) > 0) status = not_finite
            end do
        end subroutine take_slices

    end subroutine solve_outputs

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

end module pyda_regression
