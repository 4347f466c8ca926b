!> Spherical-harmonic transforms of scalars and winds on the unit sphere.
!>
!> Fields come in packs of `lanes`, so that all arithmetic is vectorised across fields, and no
!> field's result depends on another. The routines are serial, allocate nothing and cannot fail.
!> `pyda_harmonic_plan` defines the grid and the harmonics.
module pyda_harmonics
    use pyda_base, only: dp
    use pyda_harmonic_plan, only: fill_tables, plan_t, table_size, view_plan
    use pyda_harmonic_series, only: differentiate, extend, truncate, wind_series
    use pyda_harmonic_sweeps, only: analyse, divide, scratch_size, scratch_t, synthesise
    use pyda_lanes, only: lanes
    implicit none (type, external)
    private
    public :: lanes, plan_t, fill_tables, table_size, view_plan, work_size
    public :: from_winds, to_grid, to_spectral, to_winds

contains

    !> How many reals of work space the transforms need. Packs take turns in the same space.
    pure integer function work_size(plan, packs)
        type(plan_t), intent(in) :: plan
        integer, intent(in) :: packs

        work_size = merge(scratch_size(plan), 0, packs > 0)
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
            call synthesise(plan, .false., scratch%series, scratch, grid(:, :, :, pack))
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
            call analyse(plan, .false., scratch%series, scratch, grid(:, :, :, pack))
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
            call synthesise(plan, .true., scratch%series, scratch, u(:, :, :, pack))
            call wind_series(plan, packs, pack, vorticity, 1.0_dp, divergence, scratch%series)
            call synthesise(plan, .true., scratch%series, scratch, v(:, :, :, pack))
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
            call analyse(plan, .true., east, scratch, u(:, :, :, pack))
            call analyse(plan, .true., north, scratch, v(:, :, :, pack))
            call differentiate(plan, packs, pack, north, 1.0_dp, east, vorticity)
            call differentiate(plan, packs, pack, east, -1.0_dp, north, divergence)
        end do
    end subroutine from_winds

end module pyda_harmonics
