!> The transforms T of the ensemble Kalman analyses, for which the analysis is X T.
!>
!> With S and d from `whiten_block`, G = S^T S, and E the observations' perturbations on the
!> same scale as d,
!>
!>     ETKF:  T = (I + G)^(-1/2) + (I + G)^(-1) S^T d 1^T,
!>     EnKF:  T = (I + G)^(-1) (I + S^T (d 1^T + E)),
!>
!> the second by the Sherman-Morrison-Woodbury identity. Passing `noise` selects the EnKF. It holds
!> standard normal draws, of shape (rank, members) with rank = min(m, members), and is centred here.
!> With m < members it is E. Otherwise it is a Z for which G^(1/2) Z stands in for S^T E: the two
!> have the same distribution.
module pyda_analysis
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success, wp
    use pyda_inverse_root, only: inverse_root
    use pyda_lapack, only: dgemm
    use pyda_spectrum, only: ensemble_space_spectrum, observation_space_spectrum, spectrum_t, &
                             whitened_gram
    implicit none (type, external)
    private
    public :: analysis_matrix, analysis_factors

    ! Within these limits, iterating for (I + G)^(-1/2) beats diagonalising G and is as accurate.
    integer, parameter :: most_members_to_iterate = 96
    real(dp), parameter :: largest_norm_to_iterate = 1.0e3_dp

contains

    !> T as a dense matrix.
    subroutine analysis_matrix(predicted, values, variances, threads, matrix, status, noise)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        integer, intent(in) :: threads
        real(dp), contiguous, intent(out) :: matrix(:, :)  !! (members, members)
        integer, intent(out) :: status
        real(dp), contiguous, optional, intent(in) :: noise(:, :)

        type(spectrum_t) :: spectrum
        real(dp), allocatable :: gram(:, :), basis(:, :), coefficients(:, :)
        real(dp) :: norm
        integer :: members, rank, j

        members = size(predicted, 2)
        if (size(predicted, 1, long) < members) then
            call observation_space_spectrum(predicted, values, variances, spectrum, status)
        else
            call whitened_gram(predicted, values, variances, threads, gram, status)
            if (status /= success) return
            if (.not. present(noise) .and. members <= most_members_to_iterate) then
                norm = sqrt(sum(gram(:members, :members)**2))
                if (norm <= largest_norm_to_iterate) then
                    call iterate_etkf(gram, norm, matrix, status)
                    return
                end if
            end if
            call ensemble_space_spectrum(predicted, values, variances, gram, spectrum, status)
        end if
        if (status /= success) return

        rank = size(spectrum%sigma)
        allocate (basis(members, rank), coefficients(members, rank), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        call factorise(spectrum, basis, coefficients, status, noise)
        if (status /= success) return
        call dgemm("N", "T", members, members, rank, 1.0_dp, basis, members, coefficients, &
                   members, 0.0_dp, matrix, members)
        do j = 1, members
            matrix(j, j) = matrix(j, j) + 1
        end do
    end subroutine analysis_matrix

    !> T = I + basis coefficients^T, for fewer observations than members.
    subroutine analysis_factors(predicted, values, variances, basis, coefficients, status, noise)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        real(dp), contiguous, intent(out) :: basis(:, :), coefficients(:, :)  !! (members, m)
        integer, intent(out) :: status
        real(dp), contiguous, optional, intent(in) :: noise(:, :)

        type(spectrum_t) :: spectrum

        call observation_space_spectrum(predicted, values, variances, spectrum, status)
        if (status == success) call factorise(spectrum, basis, coefficients, status, noise)
    end subroutine analysis_factors

    !> The factors of T - I, in which both analyses act on each singular vector separately.
    subroutine factorise(spectrum, basis, coefficients, status, noise)
        type(spectrum_t), intent(in) :: spectrum
        real(dp), contiguous, intent(out) :: basis(:, :), coefficients(:, :)
        integer, intent(out) :: status
        real(dp), contiguous, optional, intent(in) :: noise(:, :)

        real(dp) :: root
        integer :: members, rank, j

        members = size(basis, 1)
        rank = size(basis, 2)
        if (present(noise) .and. allocated(spectrum%v)) then
            call dgemm("T", "N", members, rank, rank, 1.0_dp, noise, rank, spectrum%v, rank, &
                       0.0_dp, coefficients, members)
        else if (present(noise)) then
            call dgemm("T", "N", members, rank, rank, 1.0_dp, noise, rank, spectrum%u, rank, &
                       0.0_dp, coefficients, members)
        end if

        do j = 1, rank
            associate (u => basis(:, j), c => coefficients(:, j), sigma => spectrum%sigma(j))
                u = spectrum%u(:, j) - sum(spectrum%u(:, j)) / members
                if (present(noise)) then
                    c = (c - sum(c) / members) / sqrt(members - 1.0_dp)
                    c = sigma / (1 + sigma**2) * (c - sigma * u)
                else
                    ! 1 / root - 1, without the cancellation.
                    root = sqrt(1 + sigma**2)
                    c = -sigma**2 / (root * (1 + root)) * u
                end if
                c = c + spectrum%pull(j) / (1 + sigma**2)
            end associate
        end do
        status = merge(success, not_finite, is_finite(4 * sum(abs(coefficients))))
    end subroutine factorise

    !> The ETKF's T without a decomposition, given a bound on the eigenvalues of G.
    subroutine iterate_etkf(gram, bound, matrix, status)
        real(dp), intent(in) :: gram(:, :), bound
        real(dp), contiguous, intent(out) :: matrix(:, :)
        integer, intent(out) :: status

        real(dp) :: half(most_members_to_iterate), shift(most_members_to_iterate)
        integer :: k, j

        k = size(matrix, 1)
        call inverse_root(gram(:k, :k), bound, matrix, status)
        if (status /= success) return
        half = 0
        shift = 0
        do j = 1, k
            half(:k) = half(:k) + matrix(:, j) * gram(j, k + 1)
        end do
        do j = 1, k
            shift(:k) = shift(:k) + matrix(:, j) * half(j)
        end do
        shift(:k) = shift(:k) - sum(shift(:k)) / k
        do j = 1, k
            matrix(:, j) = matrix(:, j) + shift(:k)
        end do
        if (.not. is_finite(4 * k * sum(abs(shift(:k))))) status = not_finite
    end subroutine iterate_etkf

end module pyda_analysis
