!> The library's shallow-water model: `pyda.models.ShallowWater`, with its constants and scaling.
!>
!> A state is u and v in m/s and the free surface in m, each on a grid of shape (nlon, nlat).
module pyda_api_shallow_water
    use pyda_api_status, only: pyda_bad_parameter, pyda_bad_size, pyda_blow_up, pyda_null_pointer
    use pyda_arguments, only: is_positive, most_members, require, start
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success
    use pyda_harmonic_batches, only: transform_batch
    use pyda_harmonic_plan, only: dimensions, fill_tables, plan_t, table_size, view_plan
    use pyda_shallow_tendency, only: planet_t
    use pyda_shallow_water, only: shallow_water
    use pyda_wave_propagator, only: divergence, fields, height, vorticity
    implicit none (type, external)
    private
    public :: advance, advance_one, pyda_shallow_water_create, pyda_shallow_water_grid, &
              pyda_shallow_water_resolution

    ! The values of Williamson et al. (1992). With time in units of `radius` seconds, the sphere
    ! has radius 1 and speeds stay in m/s.
    real(dp), parameter :: radius = 6.37122e6_dp, rotation = 7.292e-5_dp, gravity = 9.80616_dp
    real(dp), parameter :: pi = acos(-1.0_dp)
    ! The wind that the suggested step allows for, and the scheme's limit on frequency times step.
    real(dp), parameter :: fastest_wind = 115, stability_limit = 2.8_dp
    ! From a global root-mean-square vorticity some hundred times that of any weather.
    real(dp), parameter :: blow_up = 5.0e-3_dp * radius * sqrt(2 * pi)

    !> A model's tables. They are only read once created, so threads may share them.
    type, public :: pyda_shallow_water_t
        private
        integer :: truncation = 0  !! until it has been created
        real(dp), allocatable :: tables(:)
        type(planet_t) :: planet
    end type pyda_shallow_water_t

contains

    !> The size of a truncation's grid, and a step in seconds that is stable for winds to 115 m/s.
    pure subroutine pyda_shallow_water_resolution(truncation, nlat, nlon, dt, status)
        integer, intent(in) :: truncation
        integer, intent(out) :: nlat, nlon, status
        real(dp), intent(out) :: dt

        type(plan_t) :: plan
        integer :: step

        status = merge(success, pyda_bad_size, truncation >= 3 .and. truncation <= 2047)
        if (status /= success) return
        plan = dimensions(truncation)
        nlat = plan%nlat
        nlon = plan%nlon
        ! The longest that divides an hour, or three hours in whole minutes.
        step = min(int(stability_limit * radius / (fastest_wind * (truncation + 0.5_dp))), 3600)
        do while (mod(3600, step) /= 0 .and. (mod(step, 60) /= 0 .or. mod(10800, step) /= 0))
            step = step - 1
        end do
        dt = step
    end subroutine pyda_shallow_water_resolution

    !> The grid's axes in degrees, from south to north and eastward from 0.
    subroutine pyda_shallow_water_grid(truncation, lat, lon, status)
        integer, intent(in) :: truncation
        real(dp), contiguous, intent(out) :: lat(:), lon(:)
        integer, intent(out) :: status

        real(dp), allocatable, target :: tables(:)
        type(plan_t) :: plan
        integer :: i

        call tabulate(truncation, tables, status)
        if (status /= success) return
        call view_plan(truncation, tables, plan)
        call require(size(lat) == plan%nlat .and. size(lon) == plan%nlon, pyda_bad_size, status)
        if (status /= success) return
        lat = atan2(plan%sine, plan%cosine) * (180 / pi)
        lon = [(i * 180.0_dp / plan%nlat, i = 0, plan%nlon - 1)]
    end subroutine pyda_shallow_water_grid

    !> `diffusion` is the e-folding time of the smallest scale in seconds, or 0 for none. The flow
    !> is drawn to `relaxed_state` with the e-folding time `relaxation_time`.
    subroutine pyda_shallow_water_create(model, truncation, diffusion, status, orography, &
                                         relaxed_state, relaxation_time)
        type(pyda_shallow_water_t), target, intent(out) :: model
        integer, intent(in) :: truncation
        real(dp), intent(in) :: diffusion
        integer, intent(out) :: status
        real(dp), contiguous, target, optional, intent(in) :: orography(:, :), relaxed_state(:)
        real(dp), optional, intent(in) :: relaxation_time

        real(dp), contiguous, pointer :: column(:, :), ground(:, :)
        real(dp), allocatable :: grids(:, :, :), spectral(:, :, :)
        type(plan_t) :: plan
        integer :: degree

        call tabulate(truncation, model%tables, status)
        call require(diffusion == 0 .or. is_positive(diffusion), pyda_bad_parameter, status)
        call require(present(relaxed_state) .eqv. present(relaxation_time), pyda_bad_parameter, &
                     status)
        if (status /= success) return
        call view_plan(truncation, model%tables, plan)
        allocate (model%planet%ground(2, plan%count), model%planet%damping(0:truncation), &
                  model%planet%forcing(2, plan%count, fields), source=0.0_dp, stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        model%planet%rotation = rotation * radius
        model%planet%gravity = gravity

        ! Solid-body rotation, which is left alone, has its wind at degree 1 and its height at 2.
        do degree = 3, merge(truncation, 0, diffusion > 0)
            model%planet%damping(degree) = radius / diffusion &
                * ((degree * (degree + 1) - 6.0_dp) / (truncation * (truncation + 1) - 6))**4
        end do

        if (present(orography)) then
            call require(all(shape(orography) == [plan%nlon, plan%nlat]), pyda_bad_size, status)
            if (status /= success) return
            column(1:size(orography), 1:1) => orography
            ground(1:2 * plan%count, 1:1) => model%planet%ground
            call transform_batch(plan, .false., 1, column, ground, status)
        end if

        if (present(relaxed_state)) then
            call require(is_positive(relaxation_time), pyda_bad_parameter, status)
            if (status /= success) return
            column(1:size(relaxed_state, kind=long), 1:1) => relaxed_state
            call to_spectral(plan, column, 1, grids, spectral, status)
            if (status /= success) return
            model%planet%damping(1:) = model%planet%damping(1:) + radius / relaxation_time
            model%planet%forcing(1, :, :) = spectral(1::2, 1, :) * (radius / relaxation_time)
            model%planet%forcing(2, :, :) = spectral(2::2, 1, :) * (radius / relaxation_time)
        end if
        if (status == success) model%truncation = truncation
    end subroutine pyda_shallow_water_create

    !> Advance states of shape (n, members) by `steps` steps of dt seconds.
    subroutine advance(model, states, dt, steps, status, threads)
        type(pyda_shallow_water_t), target, intent(in) :: model
        real(dp), contiguous, intent(inout) :: states(:, :)
        real(dp), intent(in) :: dt
        integer, intent(in) :: steps
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        real(dp), allocatable :: grids(:, :, :), spectral(:, :, :)
        type(plan_t) :: plan
        integer :: team, field, points

        call start(threads, team, status)
        call require(model%truncation > 0, pyda_null_pointer, status)
        call require(is_positive(dt) .and. steps >= 0, pyda_bad_parameter, status)
        call require(size(states, 2, long) <= most_members, pyda_bad_size, status)
        if (status /= success) return
        call view_plan(model%truncation, model%tables, plan)
        call to_spectral(plan, states, team, grids, spectral, status)
        if (status /= success .or. steps == 0 .or. size(states, 2) == 0) return
        call require(all(spectral(1, :, height) > model%planet%ground(1, 1)), pyda_blow_up, status)
        if (status == success) call integrate(plan, model%planet, dt, steps, team, spectral, status)
        if (status /= success) return

        call transform_batch(plan, .true., team, spectral(:, :, vorticity), grids(:, :, 1), &
                             status, spectral(:, :, divergence), grids(:, :, 2))
        if (status /= success) return
        call transform_batch(plan, .true., team, spectral(:, :, height), grids(:, :, 3), status)
        if (status /= success) return
        points = size(grids, 1)
        do field = 1, fields
            states((field - 1) * points + 1:field * points, :) = grids(:, :, field)
        end do
    end subroutine advance

    subroutine advance_one(model, states, dt, steps, status, threads)
        type(pyda_shallow_water_t), intent(in) :: model
        real(dp), contiguous, target, intent(inout) :: states(:)
        real(dp), intent(in) :: dt
        integer, intent(in) :: steps
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        real(dp), contiguous, pointer :: column(:, :)

        column(1:size(states, kind=long), 1:1) => states
        call advance(model, column, dt, steps, status, threads)
    end subroutine advance_one

    subroutine tabulate(truncation, tables, status)
        integer, intent(in) :: truncation
        real(dp), allocatable, intent(out) :: tables(:)
        integer, intent(out) :: status

        real(dp) :: dt
        integer :: nlat, nlon

        call pyda_shallow_water_resolution(truncation, nlat, nlon, dt, status)
        if (status /= success) return
        allocate (tables(table_size(truncation)), stat=status)
        if (status /= 0) status = out_of_memory
        if (status == success) call fill_tables(truncation, tables, status)
    end subroutine tabulate

    !> Check the states and transform them. Both results have shape (:, members, fields).
    subroutine to_spectral(plan, states, team, grids, spectral, status)
        type(plan_t), intent(in) :: plan
        real(dp), contiguous, intent(in) :: states(:, :)
        integer, intent(in) :: team
        real(dp), allocatable, intent(out) :: grids(:, :, :), spectral(:, :, :)
        integer, intent(inout) :: status

        integer :: points, field

        points = plan%nlon * plan%nlat
        call require(size(states, 1, long) == fields * points, pyda_bad_size, status)
        call require(all(is_finite(states)), not_finite, status)
        if (status /= success) return
        allocate (grids(points, size(states, 2), fields), &
                  spectral(2 * plan%count, size(states, 2), fields), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        do field = 1, fields
            grids(:, :, field) = states((field - 1) * points + 1:field * points, :)
        end do
        call transform_batch(plan, .false., team, grids(:, :, 1), spectral(:, :, vorticity), &
                             status, grids(:, :, 2), spectral(:, :, divergence))
        if (status /= success) return
        call transform_batch(plan, .false., team, grids(:, :, 3), spectral(:, :, height), status)
    end subroutine to_spectral

    !> Take the steps, for which each member's fields must lie together.
    subroutine integrate(plan, planet, dt, steps, team, spectral, status)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        real(dp), intent(in) :: dt
        integer, intent(in) :: steps, team
        real(dp), contiguous, target, intent(inout) :: spectral(:, :, :)
        integer, intent(out) :: status

        real(dp), contiguous, pointer :: by_field(:, :, :, :)
        real(dp), allocatable :: by_member(:, :, :, :)
        integer, allocatable :: survived(:)
        integer :: members, field

        members = size(spectral, 2)
        allocate (by_member(2, plan%count, fields, members), survived(members), stat=status)
        if (status /= 0) status = out_of_memory
        if (status /= success) return
        by_field(1:2, 1:plan%count, 1:members, 1:fields) => spectral
        do field = 1, fields
            by_member(:, :, field, :) = by_field(:, :, :, field)
        end do
        call shallow_water(plan, planet, dt / radius, steps, blow_up, team, by_member, survived, &
                           status)
        if (status == success) call require(all(survived == steps), pyda_blow_up, status)
        do field = 1, fields
            by_field(:, :, :, field) = by_member(:, :, field, :)
        end do
    end subroutine integrate

end module pyda_api_shallow_water
