!> Proper orthogonal decomposition: the leading singular values and left singular vectors, or modes,
!> of snapshots of shape (n, k).
!>
!> With A = U diag(sigma) V^T the snapshots or their transpose, whichever is tall, sigma and V come
!> from A^T A: the method of snapshots. That squares the condition number, so when a wanted value is
!> too small they come from R in A = Q R. The modes are A V / sigma, or V if A is the transpose.
module pyda_pod
    use pyda_base, only: dp, is_finite, long, not_converged, not_finite, out_of_memory, success
    use pyda_lapack, only: dgesdd, dpotrf, dtrtri
    use pyda_spectrum, only: eigendecompose
    use pyda_tall, only: combine_columns, reduce_rows
    implicit none (type, external)
    private
    public :: pod_spectrum, pod_modes

    ! By A^T A, values and orthogonality lose epsilon / (sigma / largest)^2: here, about 1e-12.
    real(dp), parameter :: smallest_by_gram = 1.0e-2_dp
    ! While the largest sum of squares is between this and its inverse, no square that matters
    ! overflows or underflows.
    real(dp), parameter :: safe_square = 1.0e200_dp

contains

    !> Sigma, descending, and V for the snapshots times `factor`, a power of two that keeps squares
    !> in range. The first `rank` values are above rounding and hold the share `energy` of them.
    subroutine pod_spectrum(snapshots, energy, threads, factor, sigma, v, rank, status)
        real(dp), contiguous, intent(in) :: snapshots(:, :)
        real(dp), intent(in) :: energy
        integer, intent(in) :: threads
        real(dp), intent(out) :: factor
        real(dp), contiguous, intent(out) :: sigma(:), v(:, :)  !! of order min(n, k)
        integer, intent(out) :: rank, status

        real(dp) :: rounding
        integer :: p, j

        p = size(sigma)
        rank = 0
        call scaled_gram(snapshots, threads, factor, v, status)
        if (status == success) call eigendecompose(v, sigma, status)
        if (status /= success) return
        sigma = sqrt(max(sigma(p:1:-1), 0.0_dp))
        v = v(:, p:1:-1)
        if (sigma(1) <= 0) return
        rank = holding(sigma, energy)

        if (sigma(rank) < smallest_by_gram * sigma(1)) then
            call reduce_rows(snapshots, factor, .true., threads, v, status)
            if (status == success) call right_singular_vectors(v, sigma, status)
            if (status /= success) return
            ! Errors along a column add like a random walk. The worst case, epsilon times its
            ! length, would discard well-determined values of long snapshots.
            rounding = 4 * epsilon(rounding) * (p + sqrt(real(maxval(shape(snapshots, long)), dp)))
            rank = min(holding(sigma, energy), count(sigma > rounding * sigma(1)))
        end if

        do j = 1, rank
            v(:, j) = sign(1.0_dp, v(maxloc(abs(v(:, j)), 1), j)) * v(:, j)
        end do
        if (.not. is_finite(sigma(1) / factor)) status = not_finite
    end subroutine pod_spectrum

    !> The modes for n >= k, from the leading part of the spectrum. They must start as zeros.
    subroutine pod_modes(snapshots, factor, sigma, v, threads, modes, status)
        real(dp), contiguous, intent(in) :: snapshots(:, :), sigma(:), v(:, :)
        real(dp), intent(in) :: factor
        integer, intent(in) :: threads
        real(dp), contiguous, intent(inout) :: modes(:, :)
        integer, intent(out) :: status

        real(dp), allocatable :: weights(:, :), triangle(:, :)
        integer :: rank, j

        rank = size(sigma)
        allocate (weights(size(v, 1), rank), triangle(rank, rank), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        do j = 1, rank
            weights(:, j) = v(:, j) / sigma(j)
        end do
        call combine_columns(factor, weights, threads, modes, status, snapshots)
        if (status /= success .or. sigma(rank) >= smallest_by_gram * sigma(1)) return

        ! Mode j is off by epsilon sigma(1) / sigma(j), which is well below one. So one Cholesky QR
        ! makes the modes orthonormal, and moves each by no more than its own error.
        call reduce_rows(modes, 1.0_dp, .false., threads, triangle, status)
        if (status /= success) return
        call dpotrf("U", rank, triangle, rank, status)
        if (status == 0) call dtrtri("U", "N", rank, triangle, rank, status)
        if (status /= 0) status = not_converged
        if (status == success) call combine_columns(1.0_dp, triangle, threads, modes, status)
    end subroutine pod_modes

    !> A^T A. Only if it is out of range are the snapshots searched for their size, and scaled.
    subroutine scaled_gram(snapshots, threads, factor, gram, status)
        real(dp), contiguous, intent(in) :: snapshots(:, :)
        integer, intent(in) :: threads
        real(dp), intent(out) :: factor
        real(dp), contiguous, intent(out) :: gram(:, :)
        integer, intent(out) :: status

        factor = 1
        call reduce_rows(snapshots, factor, .false., threads, gram, status)
        if (status /= success) return
        if (all(abs(gram) < safe_square) .and. any(gram > 1 / safe_square)) return
        status = not_finite
        if (.not. all(is_finite(snapshots))) return
        factor = scale(factor, -max(exponent(maxval(abs(snapshots))), minexponent(factor)))
        call reduce_rows(snapshots, factor, .false., threads, gram, status)
    end subroutine scaled_gram

    !> How many leading values hold the share `energy` of the sum of squares.
    pure integer function holding(sigma, energy) result(kept)
        real(dp), intent(in) :: sigma(:), energy

        real(dp) :: spare

        kept = size(sigma)
        if (energy >= 1) return
        spare = (1 - energy) * sum(sigma**2)
        do kept = size(sigma), 2, -1
            spare = spare - sigma(kept)**2
            if (spare < 0) return
        end do
    end function holding

    !> Overwrite a square matrix with its right singular vectors.
    subroutine right_singular_vectors(matrix, sigma, status)
        real(dp), contiguous, intent(inout) :: matrix(:, :)
        real(dp), contiguous, intent(out) :: sigma(:)
        integer, intent(out) :: status

        real(dp), allocatable :: vt(:, :), work(:)
        integer, allocatable :: indices(:)
        real(dp) :: unused(1, 1)
        integer(long) :: room
        integer :: p

        p = size(sigma)
        room = 5_long * p * p + 72_long * p
        status = 1
        if (room <= huge(p)) allocate (vt(p, p), work(room), indices(8 * p), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call dgesdd("O", p, p, matrix, p, sigma, unused, 1, vt, p, work, size(work), indices, &
                    status)
        if (status /= 0) status = not_converged
        matrix = transpose(vt)
    end subroutine right_singular_vectors

end module pyda_pod
