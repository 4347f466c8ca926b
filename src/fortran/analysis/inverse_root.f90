!> The inverse square root of a small, well-conditioned matrix, from matrix products alone.
!>
!> For a few dozen rows this is several times faster than an eigendecomposition.
module pyda_inverse_root
    use pyda_base, only: dp, out_of_memory
    use pyda_lapack, only: dgemm
    implicit none (type, external)
    private
    public :: inverse_root

contains

    !> root = (I + G)^(-1/2), for a symmetric G with eigenvalues in [0, bound].
    !>
    !> The coupled Newton-Schulz iteration takes Y <- Y P and Z <- P Z, with
    !> P = a (3 I - a^2 Z Y) / 2, from Y = (I + G) / (1 + bound) and Z = I. The eigenvalues of
    !> (Z Y)^(1/2) lie in [low, 1]. Each `a` maps both ends of that interval to the same point,
    !> which raises `low` as fast as a cubic can, and tells when to stop without a residual.
    subroutine inverse_root(gram, bound, root, status)
        real(dp), intent(in) :: gram(:, :), bound
        real(dp), contiguous, intent(out) :: root(:, :)
        integer, intent(out) :: status

        real(dp), allocatable :: y(:, :), p(:, :), work(:, :)
        real(dp) :: low, a
        integer :: k, i
        logical :: first

        k = size(gram, 1)
        allocate (y(k, k), p(k, k), work(k, k), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        y = gram * (1 / (1 + bound))
        do i = 1, k
            y(i, i) = y(i, i) + 1 / (1 + bound)
        end do

        low = 1 / sqrt(1 + bound)
        first = .true.
        do
            a = sqrt(3 / (1 + low + low**2))
            if (first) then
                p = -a**3 / 2 * y
            else
                call dgemm("N", "N", k, k, k, -a**3 / 2, root, k, y, k, 0.0_dp, p, k)
            end if
            do i = 1, k
                p(i, i) = p(i, i) + 3 * a / 2
            end do
            if (first) then
                root = p
            else
                call dgemm("N", "N", k, k, k, 1.0_dp, p, k, root, k, 0.0_dp, work, k)
                root = work
            end if
            ! The step just taken has squared this distance.
            if (1 - low < sqrt(epsilon(low))) exit
            call dgemm("N", "N", k, k, k, 1.0_dp, y, k, p, k, 0.0_dp, work, k)
            y = work
            low = a * low * (3 - (a * low)**2) / 2
            first = .false.
        end do
        root = root * (1 / sqrt(1 + bound))
    end subroutine inverse_root

end module pyda_inverse_root
