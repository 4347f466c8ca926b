!> The inverse square root of a small, well-conditioned matrix, from matrix products alone.
!>
!> For a few dozen rows this is several times faster than an eigendecomposition.
module pyda_inverse_root
    use, intrinsic :: iso_c_binding, only: c_loc
    use pyda_base, only: cache_line, dp, out_of_memory, to_alignment
    use pyda_lapack, only: dgemm
    implicit none (type, external)
    private
    public :: inverse_root

    ! This close to the root, a series takes fewer products than further steps would.
    real(dp), parameter :: series_radius = 0.1_dp
    integer, parameter :: most_terms = 18  !! a multiple of three, and enough for that radius

contains

    !> root = (I + G)^(-1/2), for a symmetric G with eigenvalues in [0, bound].
    !>
    !> The coupled Newton-Schulz iteration takes Y <- Y P and Z <- P Z, with
    !> P = a (3 I - a^2 Z Y) / 2, from Y = (I + G) / (1 + bound) and Z = I. The eigenvalues of
    !> (Z Y)^(1/2) lie in [low, 1]. Each `a` maps both ends of that interval to the same point,
    !> which raises `low` as fast as a cubic can, and tells when to stop without a residual.
    !> Once `low` is near one, a Taylor series gives the first factor of the root (Z Y)^(-1/2) Z.
    subroutine inverse_root(gram, bound, root, status)
        real(dp), intent(in) :: gram(:, :), bound
        real(dp), contiguous, intent(out) :: root(:, :)
        integer, intent(out) :: status

        real(dp), allocatable, target :: room(:)
        integer :: k

        k = size(gram, 1)
        allocate (room(5 * k * k + cache_line), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        call iterate(k, gram, bound, room(1 + to_alignment(c_loc(room), storage_size(room)):), root)
    end subroutine inverse_root

    !> Y and Z each alternate between two places in `work`, so that no product is copied.
    subroutine iterate(k, gram, bound, work, root)
        integer, intent(in) :: k
        real(dp), intent(in) :: gram(:, :), bound
        real(dp), intent(out) :: work(k, k, 5), root(k, k)

        real(dp) :: low, a, centre
        integer :: y, z, p

        y = 1
        z = 3
        work(:, :, y) = gram * (1 / (1 + bound))
        call add_to_diagonal(k, 1 / (1 + bound), work(:, :, y))

        low = 1 / sqrt(1 + bound)
        a = sqrt(3 / (1 + low + low**2))
        p = z  ! the first P is the next Z
        work(:, :, 3) = -a**3 / 2 * work(:, :, 1)
        call add_to_diagonal(k, 3 * a / 2, work(:, :, p))
        do
            call multiply(1.0_dp, y, p, 3 - y)
            y = 3 - y
            low = a * low * (3 - (a * low)**2) / 2
            if (1 - low < series_radius) exit
            a = sqrt(3 / (1 + low + low**2))
            p = 5
            call multiply(-a**3 / 2, z, y, p)
            call add_to_diagonal(k, 3 * a / 2, work(:, :, p))
            call multiply(1.0_dp, p, z, 7 - z)
            z = 7 - z
        end do

        ! Z Y = centre (I - X), and the eigenvalues of X lie evenly about zero.
        centre = (1 + low**2) / 2
        call multiply(-1 / centre, z, y, 5)
        call add_to_diagonal(k, 1.0_dp, work(:, :, 5))
        call multiply(1.0_dp, 5, 5, 1)
        call multiply(1.0_dp, 5, 1, 2)
        call sum_series(k, 1 / centre - 1, work(:, :, 5), work(:, :, 1), work(:, :, 2), &
                        work(:, :, 7 - z), root)
        call dgemm("N", "N", k, k, k, 1 / sqrt(centre * (1 + bound)), work(:, :, 7 - z), k, &
                   work(:, :, z), k, 0.0_dp, root, k)

    contains

        subroutine multiply(factor, left, right, product)
            real(dp), intent(in) :: factor
            integer, intent(in) :: left, right, product

            call dgemm("N", "N", k, k, k, factor, work(:, :, left), k, work(:, :, right), k, &
                       0.0_dp, work(:, :, product), k)
        end subroutine multiply

    end subroutine iterate

    !> total = (I - X)^(-1/2) to rounding, where no eigenvalue of X is larger than `radius` in size.
    !>
    !> Horner's rule in X^3 takes one product for three terms (Paterson and Stockmeyer 1973).
    subroutine sum_series(k, radius, x, square, cube, total, scratch)
        integer, intent(in) :: k
        real(dp), intent(in) :: radius, x(k, k), square(k, k), cube(k, k)
        real(dp), intent(out) :: total(k, k), scratch(k, k)

        real(dp) :: c(0:most_terms + 1)
        integer :: degree, j

        c(0) = 1
        do j = 1, most_terms + 1
            c(j) = c(j - 1) * ((j - 0.5_dp) / j)
        end do
        degree = 3
        do while (degree < most_terms .and. c(degree + 1) * radius**(degree + 1) > epsilon(c))
            degree = degree + 3
        end do

        total = c(degree - 2) * x + c(degree - 1) * square + c(degree) * cube
        call add_to_diagonal(k, c(degree - 3), total)
        do j = degree - 6, 0, -3
            scratch = total
            total = c(j + 1) * x + c(j + 2) * square
            call add_to_diagonal(k, c(j), total)
            call dgemm("N", "N", k, k, k, 1.0_dp, scratch, k, cube, k, 1.0_dp, total, k)
        end do
    end subroutine sum_series

    pure subroutine add_to_diagonal(k, amount, matrix)
        integer, intent(in) :: k
        real(dp), intent(in) :: amount
        real(dp), intent(inout) :: matrix(k, k)

        integer :: i

        do i = 1, k
            matrix(i, i) = matrix(i, i) + amount
        end do
    end subroutine add_to_diagonal

end module pyda_inverse_root
