!> The singular value decomposition S^T = U diag(sigma) V^T on which every analysis rests.
!>
!> S and d are the whitened anomalies and innovation of `whiten_block`. The decomposition comes
!> from the smaller of S^T S and S S^T, unless that matrix is too ill-conditioned to trust.
module pyda_spectrum
    use pyda_base, only: dp, is_finite, long, not_converged, not_finite, out_of_memory, success, &
                         wp
    use pyda_blocks, only: block_length, block_rows, whiten_block
    use pyda_graded, only: compress_observations, jacobi_svd
    use pyda_lapack, only: dgemm, dsyevd, dsyrk
    use pyda_products, only: anomaly_products
    implicit none (type, external)
    private
    public :: eigendecompose, whitened_gram, ensemble_space_spectrum, observation_space_spectrum

    type, public :: spectrum_t
        !> (members, rank). Only the part of each column that sums to zero has a meaning.
        real(dp), allocatable :: u(:, :)
        real(dp), allocatable :: sigma(:)
        real(dp), allocatable :: pull(:)  !! U^T S^T d
        real(dp), allocatable :: v(:, :)  !! (m, m), in observation space only
    end type spectrum_t

    ! A Gram matrix G costs epsilon times the condition number of I + G: here, about 1e-10.
    real(dp), parameter :: largest_condition = 1.0e6_dp

contains

    !> gram = [S d]^T [S d], of order members + 1.
    subroutine whitened_gram(predicted, values, variances, threads, gram, status)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(in) :: threads
        real(dp), allocatable, intent(out) :: gram(:, :)
        integer, intent(out) :: status

        integer :: members

        members = size(predicted, 2)
        allocate (gram(members + 1, members + 1), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call anomaly_products(predicted, threads, gram, status, values=values, variances=variances)
        if (status /= success) return
        ! The margin keeps sums of these entries finite too.
        if (.not. all(abs(gram(:, :members)) < huge(gram) / 4 / members)) status = not_finite
    end subroutine whitened_gram

    !> The spectrum when there are at least as many observations as members.
    subroutine ensemble_space_spectrum(predicted, values, variances, gram, spectrum, status)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        real(dp), intent(in) :: gram(:, :)  !! from whitened_gram
        type(spectrum_t), intent(out) :: spectrum
        integer, intent(out) :: status

        real(dp), allocatable :: compressed(:, :), v(:, :)
        real(dp) :: lift
        integer :: members, j

        members = size(predicted, 2)
        allocate (spectrum%u(members, members), spectrum%sigma(members), spectrum%pull(members), &
                  stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return

        ! S 1 = 0, and the analysis does not depend on that direction. Lifting its eigenvalue to
        ! the mean of the others keeps it out of the condition number and clear of their rounding.
        lift = 0
        do j = 1, members
            lift = lift + gram(j, j) / members / (members - 1)
        end do
        associate (u => spectrum%u, sigma => spectrum%sigma, pull => spectrum%pull)
            u = gram(:members, :members) + lift
            call eigendecompose(u, sigma, status)
            if (status /= success) return
            if (well_conditioned(sigma)) then
                ! The root of a rounding error would be large, and would jump with the inputs.
                sigma = sqrt(merge(sigma, 0.0_dp, sigma > members * spacing(sigma(members))))
                do j = 1, members
                    pull(j) = dot_product(u(:, j), gram(:members, members + 1))
                end do
                return
            end if

            allocate (compressed(members, members + 1), v(members, members), stat=status)
            if (status /= 0) status = out_of_memory
            if (status /= success) return
            call compress_observations(predicted, values, variances, sqrt(lift), compressed, status)
            if (status /= success) return
            call jacobi_svd(compressed(:, :members), u, sigma, v, status)
            do j = 1, members
                pull(j) = sigma(j) * dot_product(v(:, j), compressed(:, members + 1))
            end do
        end associate
    end subroutine ensemble_space_spectrum

    !> The spectrum when there are no more observations than members.
    subroutine observation_space_spectrum(predicted, values, variances, spectrum, status)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        type(spectrum_t), intent(out) :: spectrum
        integer, intent(out) :: status

        real(dp), allocatable :: whitened(:, :)
        integer(long) :: skip
        integer :: m, members, rows, j

        m = size(predicted, 1)
        members = size(predicted, 2)
        allocate (whitened(m, members + 1), spectrum%u(members, m), spectrum%sigma(m), &
                  spectrum%pull(m), spectrum%v(m, m), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        do skip = 0, m - 1, block_length
            rows = block_rows(int(m, long), skip)
            call whiten_block(predicted, values, variances, skip, rows, &
                              whitened(skip + 1:skip + rows, :))
        end do
        if (.not. is_finite(4 * sum(whitened(:, :members)**2))) status = not_finite
        if (status /= success) return

        associate (u => spectrum%u, sigma => spectrum%sigma, v => spectrum%v)
            call dsyrk("U", "N", m, members, 1.0_dp, whitened, m, 0.0_dp, v, m)
            call eigendecompose(v, sigma, status)
            if (status /= success) return
            if (well_conditioned(sigma)) then
                call dgemm("T", "N", members, m, m, 1.0_dp, whitened, m, v, m, 0.0_dp, u, members)
                do j = 1, m
                    sigma(j) = norm2(u(:, j))
                    if (sigma(j) > tiny(sigma)) u(:, j) = u(:, j) / sigma(j)
                end do
            else
                call jacobi_svd(whitened(:, :members), u, sigma, v, status)
            end if
            do j = 1, m
                spectrum%pull(j) = sigma(j) * dot_product(v(:, j), whitened(:, members + 1))
            end do
        end associate
    end subroutine observation_space_spectrum

    !> Whether the ascending eigenvalues of a Gram matrix are accurate enough.
    pure logical function well_conditioned(eigenvalues)
        real(dp), intent(in) :: eigenvalues(:)

        associate (smallest => eigenvalues(1), largest => eigenvalues(size(eigenvalues)))
            well_conditioned = (1 + largest) / largest_condition <= 1 + smallest
        end associate
    end function well_conditioned

    !> Overwrite a symmetric matrix, given by its upper triangle, with its eigenvectors.
    subroutine eigendecompose(matrix, eigenvalues, status)
        real(dp), contiguous, intent(inout) :: matrix(:, :)
        real(dp), contiguous, intent(out) :: eigenvalues(:)
        integer, intent(out) :: status

        real(dp), allocatable :: work(:)
        integer, allocatable :: indices(:)
        integer(long) :: room
        integer :: k

        k = size(matrix, 1)
        room = 1 + 6_long * k + 2_long * k * k
        status = 1
        if (room <= huge(k)) allocate (work(room), indices(3 + 5 * k), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call dsyevd("V", "U", k, matrix, k, eigenvalues, work, size(work), indices, size(indices), &
                    status)
        if (status /= 0) status = not_converged
    end subroutine eigendecompose

end module pyda_spectrum
