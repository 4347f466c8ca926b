!> (I + G)^(-1/2) and (I + G)^(-1) times a vector, from products with G alone.
!>
!> Let G have its eigenvalues in [0, bound], so that T = I - 2 G / bound has them in [-1, 1]. With
!> r = (sqrt(1 + bound) - 1) / (sqrt(1 + bound) + 1), I + G = (I - 2 r T + r^2) / (1 - r)^2. The
!> generating function of the Legendre polynomials P_k, and Heine's formula, then give
!>
!>     (I + G)^(-1/2) = (1 - r) sum_k r^k P_k(T),
!>     (I + G)^(-1)   = (2 / bound) sum_k (2 k + 1) Q_k(1 + 2 / bound) P_k(T).
!>
!> Both converge as r^k, like Chebyshev series, but their coefficients need no transform or table.
!> One three-term recurrence serves the two, and its length is known beforehand.
module pyda_legendre
    use pyda_base, only: dp
    use pyda_tiles, only: add_product, tile
    implicit none (type, external)
    private
    public :: expand, sum_series

    !> Rounding errors grow with the bound. Here they reach 1e-12, and the series costs about half
    !> as much as an eigendecomposition.
    real(dp), parameter, public :: largest_bound = 2.0e3_dp

    real(dp), parameter :: tolerance = 1.0e-14_dp
    ! As -log(r) > 2 / sqrt(1 + bound).
    integer, parameter :: most_terms = ceiling(-log(tolerance) * sqrt(1 + largest_bound) / 2)
    integer, private :: term
    real(dp), parameter :: reciprocal(most_terms) = [(1.0_dp / term, term=1, most_terms)]

    type, public :: series_t
        integer :: terms
        real(dp) :: scale  !! 2 / bound
        real(dp) :: root(most_terms), inverse(most_terms)  !! the coefficients of P_1, P_2, ...
    end type series_t

contains

    !> The two series, for a bound no larger than `largest_bound`.
    pure subroutine expand(bound, series)
        real(dp), intent(in) :: bound
        type(series_t), intent(out) :: series

        real(dp) :: width, r, power, q, q_above, q_below, total
        integer :: k

        width = max(bound, tolerance)
        r = width / (1 + sqrt(1 + width))**2
        series%scale = 2 / width
        series%terms = ceiling(log(tolerance) / log(r))
        power = 1 - r
        do k = 1, series%terms
            power = power * r
            series%root(k) = power
        end do

        ! Q_k is stable downwards, from any start. The series is 1 at G = 0, which sets its size.
        q = 1
        q_above = 0
        total = 0
        do k = series%terms, 1, -1
            series%inverse(k) = (2 * k + 1) * q
            total = total + series%inverse(k)
            q_below = (2 + reciprocal(k)) * (1 + series%scale) * q - (1 + reciprocal(k)) * q_above
            q_above = q
            q = q_below
        end do
        series%inverse(:series%terms) = series%inverse(:series%terms) * (1 / (total + q))
    end subroutine expand

    !> With f(G) each of the two functions, return (f(G) - I) G^(-1) forcing.
    !>
    !> That is f(G) x - x if the forcing is G x. If G = S S^T and the forcing is S x, then S^T
    !> times it is f(S^T S) x - x. The recurrence is on y_k = (P_k(T) - I) G^(-1) forcing, a
    !> polynomial in G, which may therefore be singular.
    pure subroutine sum_series(series, n, gram, forcing, root, inverse, work)
        type(series_t), intent(in) :: series
        integer, intent(in) :: n  !! padded
        real(dp), intent(in) :: gram(n, n), forcing(n)
        real(dp), intent(out) :: root(n), inverse(n), work(n, 3)

        real(dp) :: ratio, next
        integer :: k, i

        if (n == tile) then
            call sum_in_registers(series, gram, forcing, root, inverse)
            return
        end if
        associate (y => work(:, 1), previous => work(:, 2), product => work(:, 3))
            previous = 0
            y = -series%scale * forcing
            root = series%root(1) * y
            inverse = series%inverse(1) * y
            do k = 2, series%terms
                call add_product(n, n, gram, y, forcing, product)
                ratio = 1 - reciprocal(k)
                !$omp simd private(next)
                do i = 1, n
                    next = (y(i) + ratio * (y(i) - previous(i))) &
                           - (1 + ratio) * series%scale * product(i)
                    previous(i) = y(i)
                    y(i) = next
                    root(i) = root(i) + series%root(k) * next
                    inverse(i) = inverse(i) + series%inverse(k) * next
                end do
            end do
        end associate
    end subroutine sum_series

    !> `sum_series` for one tile, where calls and loops would cost more than the arithmetic.
    pure subroutine sum_in_registers(series, gram, forcing, root, inverse)
        type(series_t), intent(in) :: series
        real(dp), intent(in) :: gram(tile, tile), forcing(tile)
        real(dp), intent(out) :: root(tile), inverse(tile)

        real(dp), dimension(tile) :: y, previous, next
        real(dp) :: ratio, product
        integer :: k, i

        previous = 0
        y = -series%scale * forcing
        root = series%root(1) * y
        inverse = series%inverse(1) * y
        do k = 2, series%terms
            ratio = 1 - reciprocal(k)
            !$omp simd private(product)
            do i = 1, tile
                product = ((forcing(i) + gram(i, 1) * y(1) + gram(i, 2) * y(2)) &
                           + (gram(i, 3) * y(3) + gram(i, 4) * y(4))) &
                          + ((gram(i, 5) * y(5) + gram(i, 6) * y(6)) &
                             + (gram(i, 7) * y(7) + gram(i, 8) * y(8)))
                next(i) = (y(i) + ratio * (y(i) - previous(i))) &
                          - (1 + ratio) * series%scale * product
                root(i) = root(i) + series%root(k) * next(i)
                inverse(i) = inverse(i) + series%inverse(k) * next(i)
            end do
            previous = y
            y = next
        end do
    end subroutine sum_in_registers

end module pyda_legendre
