!> Spherical-harmonic transforms of scalars and winds on the unit sphere.
!>
!> Fields come in packs of `lanes`, so that all arithmetic is vectorised across fields, and no
!> field's result depends on another. The routines are serial, allocate nothing and cannot fail.
!> `pyda_harmonic_plan` defines the grid and the harmonics.
module pyda_harmonics
    use, intrinsic :: iso_c_binding, only: c_intptr_t, c_loc
    use pyda_base, only: dp
    use pyda_fourier, only: lanes
    use pyda_harmonic_plan, only: fill_tables, plan_t, table_size, tile, view_plan
    use pyda_harmonic_rings, only: rows_to_waves, waves_to_rows
    use pyda_harmonic_series, only: differentiate, extend, truncate, wind_series
    use pyda_harmonic_sums, only: add_projections, band, sum_series
    implicit none (type, external)
    private
    public :: lanes, plan_t, fill_tables, table_size, view_plan, work_size
    public :: from_winds, to_grid, to_spectral, to_winds

    integer, parameter :: cache_line = 8  !! reals
    real(dp), parameter :: pi = acos(-1.0_dp)

    !> The parts of the caller's work space.
    type :: scratch_t
        real(dp), contiguous, pointer :: series(:, :, :, :) => null()  !! two extended series
        real(dp), contiguous, pointer :: waves(:) => null(), ring(:) => null()
    end type scratch_t

contains

    !> How many reals of work space the transforms need. Packs take turns in the same space.
    pure integer function work_size(plan, packs)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs

        work_size = 2 * lanes * (2 * plan%terms + 2 * band * (plan%truncation + 1) + plan%nlon)
        work_size = min(packs, 1) * work_size + cache_line
    end function work_size

    !> Evaluate series on the grid.
    subroutine to_grid(plan, packs, spectral, grid, work)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs
        real(dp), intent(in) :: spectral(lanes, packs, 2, plan%count)
        real(dp), intent(out) :: grid(lanes, plan%nlon, plan%nlat, packs)
        real(dp), target, intent(out) :: work(work_size(plan, packs))

        type(scratch_t) :: scratch
        integer :: pack

        do pack = 1, packs
            call divide(plan, work, scratch)
            call extend(plan, packs, pack, spectral, scratch%series)
            call synthesise(plan, .false., scratch%series, grid(:, :, :, pack), scratch)
        end do
    end subroutine to_grid

    !> Project fields on the harmonics, by Gaussian quadrature.
    subroutine to_spectral(plan, packs, grid, spectral, work)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs
        real(dp), intent(in) :: grid(lanes, plan%nlon, plan%nlat, packs)
        real(dp), intent(out) :: spectral(lanes, packs, 2, plan%count)
        real(dp), target, intent(out) :: work(work_size(plan, packs))

        type(scratch_t) :: scratch
        integer :: pack

        do pack = 1, packs
            call divide(plan, work, scratch)
            call analyse(plan, .false., grid(:, :, :, pack), scratch%series, scratch)
            call truncate(plan, packs, pack, scratch%series, spectral)
        end do
    end subroutine to_spectral

    !> The eastward and northward wind that has this vorticity and divergence, less their means.
    subroutine to_winds(plan, packs, vorticity, divergence, u, v, work)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs
        real(dp), intent(in) :: vorticity(lanes, packs, 2, plan%count)
        real(dp), intent(in) :: divergence(lanes, packs, 2, plan%count)
        real(dp), intent(out) :: u(lanes, plan%nlon, plan%nlat, packs)
        real(dp), intent(out) :: v(lanes, plan%nlon, plan%nlat, packs)
        real(dp), target, intent(out) :: work(work_size(plan, packs))

        type(scratch_t) :: scratch
        integer :: pack

        do pack = 1, packs
            call divide(plan, work, scratch)
            call wind_series(plan, packs, pack, divergence, -1.0_dp, vorticity, scratch%series)
            call synthesise(plan, .true., scratch%series, u(:, :, :, pack), scratch)
            call wind_series(plan, packs, pack, vorticity, 1.0_dp, divergence, scratch%series)
            call synthesise(plan, .true., scratch%series, v(:, :, :, pack), scratch)
        end do
    end subroutine to_winds

    !> The curl and the divergence of a wind.
    subroutine from_winds(plan, packs, u, v, vorticity, divergence, work)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs
        real(dp), intent(in) :: u(lanes, plan%nlon, plan%nlat, packs)
        real(dp), intent(in) :: v(lanes, plan%nlon, plan%nlat, packs)
        real(dp), intent(out) :: vorticity(lanes, packs, 2, plan%count)
        real(dp), intent(out) :: divergence(lanes, packs, 2, plan%count)
        real(dp), target, intent(out) :: work(work_size(plan, packs))

        type(scratch_t) :: scratch
        real(dp), contiguous, pointer :: east(:, :, :), north(:, :, :)
        integer :: pack

        do pack = 1, packs
            call divide(plan, work, scratch)
            east => scratch%series(:, :, :, 1)
            north => scratch%series(:, :, :, 2)
            call analyse(plan, .true., u(:, :, :, pack), east, scratch)
            call analyse(plan, .true., v(:, :, :, pack), north, scratch)
            call differentiate(plan, packs, pack, north, 1.0_dp, east, vorticity)
            call differentiate(plan, packs, pack, east, -1.0_dp, north, divergence)
        end do
    end subroutine from_winds

    !> Divide the work space from the start of a cache line, so that no vector straddles two.
    subroutine divide(plan, work, scratch)
        type(plan_t), intent(in) :: plan
        real(dp), target, intent(inout) :: work(work_size(plan, 1))
        type(scratch_t), intent(out) :: scratch

        integer(c_intptr_t) :: address
        integer :: used

        address = transfer(c_loc(work), address) / (storage_size(work) / 8)
        used = int(modulo(-address, int(cache_line, c_intptr_t)))
        scratch%series(1:lanes, 1:2, 1:plan%terms, 1:2) => work(used + 1:)
        used = used + size(scratch%series)
        scratch%ring => work(used + 1:used + 2 * lanes * plan%nlon)
        scratch%waves => work(used + size(scratch%ring) + 1:)
    end subroutine divide

    !> Legendre, then Fourier. A wind has one more degree, and is divided by cos(latitude).
    subroutine synthesise(plan, wind, series, grid, scratch)
        type(plan_t), intent(in) :: plan
        logical, intent(in) :: wind
        real(dp), intent(in) :: series(lanes, 2, plan%terms)
        real(dp), intent(out) :: grid(lanes, plan%nlon, plan%nlat)
        type(scratch_t), intent(in) :: scratch

        real(dp) :: factor
        integer :: rings, skip, r, north

        rings = plan%nlat / 2
        do skip = 0, rings - 1, band
            call sum_series(plan, plan%truncation + merge(1, 0, wind), skip, series, scratch%waves)
            do r = 1, min(band, rings - skip)
                north = rings + skip + r
                factor = merge(1 / plan%cosine(north), 1.0_dp, wind)
                call waves_to_rows(plan, r, factor, scratch%waves, &
                                   grid(:, :, plan%nlat + 1 - north), grid(:, :, north), &
                                   scratch%ring)
            end do
        end do
    end subroutine synthesise

    !> Fourier, then Legendre: the transpose of `synthesise`, with the quadrature's weights.
    subroutine analyse(plan, wind, grid, series, scratch)
        type(plan_t), intent(in) :: plan
        logical, intent(in) :: wind
        real(dp), intent(in) :: grid(lanes, plan%nlon, plan%nlat)
        real(dp), intent(out) :: series(lanes, 2, plan%terms)
        type(scratch_t), intent(in) :: scratch

        real(dp) :: factor
        integer :: rings, skip, r, north

        rings = plan%nlat / 2
        series = 0
        do skip = 0, rings - 1, band
            ! The rings that pad the last tile meet zeros in the table, but must not hold NaN.
            if (rings - skip < band .and. mod(rings, tile) /= 0) scratch%waves = 0
            do r = 1, min(band, rings - skip)
                north = rings + skip + r
                factor = 2 * pi / plan%nlon * plan%weight(north)
                if (wind) factor = factor / plan%cosine(north)
                call rows_to_waves(plan, r, factor, grid(:, :, plan%nlat + 1 - north), &
                                   grid(:, :, north), scratch%waves, scratch%ring)
            end do
            call add_projections(plan, plan%truncation + merge(1, 0, wind), skip, scratch%waves, &
                                 series)
        end do
    end subroutine analyse

end module pyda_harmonics
