!> The Legendre step of the spherical-harmonic transform: between a series and the zonal waves on a
!> band of rings.
!>
!> Terms with n - m even are symmetric about the equator, and the others antisymmetric, so each
!> order is two matrix products over one hemisphere. A band is narrow enough for its waves to stay
!> in cache until the Fourier step. High orders vanish towards the poles, where they are left out.
module pyda_harmonic_sums
    use pyda_base, only: dp
    use pyda_harmonic_plan, only: plan_t, tile
    use pyda_lanes, only: lanes
    implicit none (type, external)
    private
    public :: add_projections, sum_series

    integer, parameter, public :: band = 4 * tile  !! rings
    integer, parameter, public :: symmetric = 1, antisymmetric = 2

    integer, parameter :: width = 2 * lanes  !! real parts, then imaginary parts

contains

    !> The waves of a series, up to degree `top`, on the band that follows `skip` rings.
    pure subroutine sum_series(plan, top, skip, series, waves)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: top, skip
        real(dp), intent(in) :: series(width, plan%terms)
        real(dp), intent(out) :: waves(width, tile, band / tile, 2, 0:plan%truncation)

        integer :: m, t, before, first, start, last, parity

        before = skip / tile
        first = 1
        do m = 0, plan%truncation
            last = first + top - m
            do t = 1, min(band / tile, plan%tiles - before)
                start = first + int(plan%pruned(before + t, m))
                do parity = symmetric, antisymmetric
                    call sum_tile(start + parity - 1, last, plan%legendre(:, :, before + t), &
                                  series, waves(:, :, t, parity, m))
                end do
            end do
            first = first + plan%truncation + 2 - m
        end do
    end subroutine sum_series

    !> Add the transpose of `sum_series`, applied to the waves, to a series.
    pure subroutine add_projections(plan, top, skip, waves, series)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: top, skip
        real(dp), intent(in) :: waves(width, tile, band / tile, 2, 0:plan%truncation)
        real(dp), intent(inout) :: series(width, plan%terms)

        integer :: m, t, before, first, start, last, parity

        before = skip / tile
        first = 1
        do m = 0, plan%truncation
            last = first + top - m
            do t = 1, min(band / tile, plan%tiles - before)
                start = first + int(plan%pruned(before + t, m))
                do parity = symmetric, antisymmetric
                    call project_tile(start + parity - 1, last, plan%legendre(:, :, before + t), &
                                      waves(:, :, t, parity, m), series)
                end do
            end do
            first = first + plan%truncation + 2 - m
        end do
    end subroutine add_projections

    !> waves = series p^T, over every second term from `first` to `last`.
    pure subroutine sum_tile(first, last, p, series, waves)
        integer, intent(in) :: first, last
        real(dp), intent(in) :: p(tile, last), series(width, last)
        real(dp), intent(out) :: waves(width, tile)

        integer :: k, l

        if (first > last) then
            waves = 0
            return
        end if
        ! Starting from the first term keeps the sums in registers, where zeroing them would not.
        !$omp simd
        do l = 1, width
            waves(l, 1) = series(l, first) * p(1, first)
            waves(l, 2) = series(l, first) * p(2, first)
            waves(l, 3) = series(l, first) * p(3, first)
            waves(l, 4) = series(l, first) * p(4, first)
        end do
        do k = first + 2, last, 2
            !$omp simd
            do l = 1, width
                waves(l, 1) = waves(l, 1) + series(l, k) * p(1, k)
                waves(l, 2) = waves(l, 2) + series(l, k) * p(2, k)
                waves(l, 3) = waves(l, 3) + series(l, k) * p(3, k)
                waves(l, 4) = waves(l, 4) + series(l, k) * p(4, k)
            end do
        end do
    end subroutine sum_tile

    !> series <- series + waves p, in every second term from `first` to `last`.
    pure subroutine project_tile(first, last, p, waves, series)
        integer, intent(in) :: first, last
        real(dp), intent(in) :: p(tile, last), waves(width, tile)
        real(dp), intent(inout) :: series(width, last)

        integer :: k, l

        do k = first, last, 2
            !$omp simd
            do l = 1, width
                series(l, k) = series(l, k) + waves(l, 1) * p(1, k) + waves(l, 2) * p(2, k) &
                               + waves(l, 3) * p(3, k) + waves(l, 4) * p(4, k)
            end do
        end do
    end subroutine project_tile

end module pyda_harmonic_sums
