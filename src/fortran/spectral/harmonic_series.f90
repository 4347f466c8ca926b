!> Between one pack of coefficients and the extended series that the Legendre step works on.
!>
!> With x the sine of latitude, H = (1 - x^2) d/dx, stream function psi and potential chi,
!>
!>     u cos(latitude) = i m chi - H psi,    v cos(latitude) = i m psi + H chi.
!>
!> H couples only neighbouring degrees, so each component is a scalar series to degree T + 1.
module pyda_harmonic_series
    use pyda_base, only: dp
    use pyda_harmonic_plan, only: plan_t
    use pyda_lanes, only: lanes
    implicit none (type, external)
    private
    public :: differentiate, extend, truncate, wind_series

    integer, parameter :: re = 1, im = 2

contains

    !> Copy a pack into a series, leaving degree T + 1 as it is.
    pure subroutine extend(plan, packs, pack, spectral, series)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs, pack
        real(dp), intent(in) :: spectral(lanes, packs, 2, plan%count)
        real(dp), intent(inout) :: series(lanes, 2, plan%terms)

        integer :: k

        do k = 1, plan%count
            series(:, :, k + int(plan%order(k))) = spectral(:, pack, :, k)
        end do
    end subroutine extend

    !> Copy a series, without degree T + 1, into a pack.
    pure subroutine truncate(plan, packs, pack, series, spectral)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs, pack
        real(dp), intent(in) :: series(lanes, 2, plan%terms)
        real(dp), intent(inout) :: spectral(lanes, packs, 2, plan%count)

        integer :: k

        do k = 1, plan%count
            spectral(:, pack, :, k) = series(:, :, k + int(plan%order(k)))
        end do
    end subroutine truncate

    !> series = (i m a + sense H b), after the inverse Laplacian of a and b.
    pure subroutine wind_series(plan, packs, pack, a, sense, b, series)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs, pack
        real(dp), intent(in) :: a(lanes, packs, 2, plan%count), b(lanes, packs, 2, plan%count)
        real(dp), intent(in) :: sense
        real(dp), intent(out) :: series(lanes, 2, plan%terms)

        real(dp) :: zonal, below, above
        integer :: m, n, k, j, l, previous

        k = 0
        do m = 0, plan%truncation
            series(:, :, k + m + 1) = 0
            do n = m, plan%truncation
                k = k + 1
                j = k + m
                previous = merge(j, j - 1, n == m)  ! there is none at n = m, where `below` is 0
                zonal = m * plan%inverse_laplacian(k)
                below = sense * plan%below(k) * plan%inverse_laplacian(k)
                above = sense * plan%above(k) * plan%inverse_laplacian(k)
                !$omp simd
                do l = 1, lanes
                    series(l, re, previous) = series(l, re, previous) + below * b(l, pack, re, k)
                    series(l, im, previous) = series(l, im, previous) + below * b(l, pack, im, k)
                    series(l, re, j) = series(l, re, j) - zonal * a(l, pack, im, k)
                    series(l, im, j) = series(l, im, j) + zonal * a(l, pack, re, k)
                    series(l, re, j + 1) = above * b(l, pack, re, k)
                    series(l, im, j + 1) = above * b(l, pack, im, k)
                end do
            end do
        end do
    end subroutine wind_series

    !> spectral = i m a + sense H^T b: a curl or a divergence, integrated by parts.
    pure subroutine differentiate(plan, packs, pack, a, sense, b, spectral)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs, pack
        real(dp), intent(in) :: a(lanes, 2, plan%terms), sense, b(lanes, 2, plan%terms)
        real(dp), intent(inout) :: spectral(lanes, packs, 2, plan%count)

        real(dp) :: m, below, above
        integer :: k, j, l, previous

        do k = 1, plan%count
            m = plan%order(k)
            j = k + int(m)
            previous = max(j - 1, 1)  ! at n = m any term will do, since `below` is 0
            below = sense * plan%below(k)
            above = sense * plan%above(k)
            !$omp simd
            do l = 1, lanes
                spectral(l, pack, re, k) = below * b(l, re, previous) + above * b(l, re, j + 1) &
                                           - m * a(l, im, j)
                spectral(l, pack, im, k) = below * b(l, im, previous) + above * b(l, im, j + 1) &
                                           + m * a(l, re, j)
            end do
        end do
    end subroutine differentiate

end module pyda_harmonic_series
