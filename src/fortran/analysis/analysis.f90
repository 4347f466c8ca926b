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
!> With m <= members it is E. Otherwise it is a Z for which G^(1/2) Z stands in for S^T E: the two
!> have the same distribution.
module pyda_analysis
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success, wp
    use pyda_blocks, only: block_length, whiten_block
    use pyda_inverse_root, only: inverse_root
    use pyda_lapack, only: dgemm, dpotrf, dtrtri
    use pyda_spectrum, only: ensemble_space_spectrum, observation_space_spectrum, spectrum_t, &
                             whitened_gram
    implicit none (type, external)
    private
    public :: analysis_matrix, analysis_factors

    ! Within these limits, iterating for (I + G)^(-1/2) beats diagonalising G and is as accurate.
    integer, parameter :: most_members_to_iterate = 96
    real(dp), parameter :: largest_norm_to_iterate = 1.0e3_dp
    ! Below this trace of G, Cholesky's method errs by 1e-11 at most.
    real(dp), parameter :: largest_trace_to_factor = 1.0e5_dp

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
        rank = int(min(size(predicted, 1, long), int(members, long)))
        allocate (basis(members, rank), coefficients(members, rank), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        if (size(predicted, 1, long) < members + merge(1, 0, present(noise))) then
            call analysis_factors(predicted, values, variances, basis, coefficients, status, noise)
        else
            call whitened_gram(predicted, values, variances, threads, gram, status)
            if (status /= success) return
            if (.not. present(noise) .and. members <= most_members_to_iterate) then
                norm = frobenius_norm(members, gram)
                if (norm <= largest_norm_to_iterate) then
                    call iterate_etkf(gram, norm, matrix, status)
                    return
                end if
            end if
            call ensemble_space_spectrum(predicted, values, variances, gram, spectrum, status)
            if (status == success) call factorise(spectrum, basis, coefficients, status, noise)
        end if
        if (status /= success) return

        call dgemm("N", "T", members, members, rank, 1.0_dp, basis, members, coefficients, &
                   members, 0.0_dp, matrix, members)
        do j = 1, members
            matrix(j, j) = matrix(j, j) + 1
        end do
    end subroutine analysis_matrix

    !> T = I + basis coefficients^T, for no more observations than members.
    subroutine analysis_factors(predicted, values, variances, basis, coefficients, status, noise)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:)
        real(dp), contiguous, intent(out) :: basis(:, :), coefficients(:, :)  !! (members, m)
        integer, intent(out) :: status
        real(dp), contiguous, optional, intent(in) :: noise(:, :)

        type(spectrum_t) :: spectrum
        logical :: solved

        if (present(noise) .and. size(predicted, 1) <= block_length) then
            call factor_enkf(predicted, values, variances, noise, basis, coefficients, solved)
            status = success
            if (solved) return
        end if
        call observation_space_spectrum(predicted, values, variances, spectrum, status)
        if (status == success) call factorise(spectrum, basis, coefficients, status, noise)
    end subroutine analysis_factors

    !> The EnKF's factors S^T U^(-1) and (d 1^T + E - S)^T U^(-1), where U^T U = I + S S^T.
    !> Whatever goes wrong here is left to the decomposition, which is several times slower.
    subroutine factor_enkf(predicted, values, variances, noise, basis, coefficients, solved)
        real(wp), contiguous, intent(in) :: predicted(:, :)
        real(dp), contiguous, intent(in) :: values(:), variances(:), noise(:, :)
        real(dp), contiguous, intent(out) :: basis(:, :), coefficients(:, :)
        logical, intent(out) :: solved

        real(dp), allocatable :: s(:, :), u(:, :), moves(:, :), centre(:)
        real(dp) :: trace, scale
        integer :: m, k, j, info

        m = size(predicted, 1)
        k = size(predicted, 2)
        solved = .false.
        allocate (s(m, k + 1), u(m, m), moves(m, k), centre(m), stat=info)
        if (info /= 0) return
        call whiten_block(predicted, values, variances, 0_long, m, s)
        call dgemm("N", "T", m, m, k, 1.0_dp, s, m, s, m, 0.0_dp, u, m)
        trace = 0
        do j = 1, m
            trace = trace + u(j, j)
            u(j, j) = u(j, j) + 1
            u(j + 1:, j) = 0
        end do
        if (.not. trace <= largest_trace_to_factor) return
        call dpotrf("U", m, u, m, info)
        if (info == 0) call dtrtri("U", "N", m, u, m, info)
        if (info /= 0) return

        scale = 1 / sqrt(k - 1.0_dp)
        centre = 0
        do j = 1, k
            centre = centre + noise(:, j)
        end do
        centre = centre / k
        do j = 1, k
            moves(:, j) = s(:, k + 1) + scale * (noise(:, j) - centre) - s(:, j)
        end do
        call dgemm("T", "N", k, m, m, 1.0_dp, s, m, u, m, 0.0_dp, basis, k)
        call dgemm("T", "N", k, m, m, 1.0_dp, moves, m, u, m, 0.0_dp, coefficients, k)
        solved = all(abs(moves) < sqrt(huge(moves)))
    end subroutine factor_enkf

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

    !> That of the first k rows and columns. The intrinsic sum would not be vectorised.
    pure real(dp) function frobenius_norm(k, matrix) result(norm)
        integer, intent(in) :: k
        real(dp), contiguous, intent(in) :: matrix(:, :)

        real(dp) :: squares(most_members_to_iterate)
        integer :: j

        squares(:k) = 0
        do j = 1, k
            squares(:k) = squares(:k) + matrix(:k, j)**2
        end do
        norm = sqrt(sum(squares(:k)))
    end function frobenius_norm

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
