!> The shallow-water equations on the unit sphere, less their linear waves and damping.
!>
!> With wind V, absolute vorticity q, free surface h, ground b and mean depth H, what is left is
!>
!>     d vorticity / dt  = -div(q V),
!>     d divergence / dt = curl(q V) - laplacian(|V|**2 / 2),
!>     d h / dt          = -div((h - b - H) V),
!>
!> plus a constant forcing. Each term is quadratic, so the transform's grid leaves no aliasing.
module pyda_shallow_tendency
    use pyda_base, only: dp, out_of_memory, success
    use pyda_harmonics, only: lanes, plan_t, work_size, from_winds, to_grid, to_spectral, to_winds
    use pyda_wave_propagator, only: vorticity, divergence, height, fields
    implicit none (type, external)
    private
    public :: allocate_scratch, tendency

    !> What all members share. Coefficients are pairs of real and imaginary parts.
    type, public :: planet_t
        real(dp) :: rotation, gravity
        real(dp), allocatable :: ground(:, :)  !! (2, coefficients)
        real(dp), allocatable :: damping(:)  !! the rate at each degree, from 0
        real(dp), allocatable :: forcing(:, :, :)  !! (2, coefficients, fields)
    end type planet_t

    !> One thread's work space.
    type, public :: scratch_t
        real(dp), allocatable :: u(:), v(:), q(:), depth(:), energy(:), spectral(:, :, :), work(:)
    end type scratch_t

contains

    subroutine allocate_scratch(plan, scratch, status)
        type(plan_t), intent(in) :: plan
        type(scratch_t), intent(out) :: scratch
        integer, intent(out) :: status

        integer :: points, stat

        points = lanes * plan%nlon * plan%nlat
        allocate (scratch%u(points), scratch%v(points), scratch%q(points), scratch%depth(points), &
                  scratch%energy(points), scratch%spectral(lanes, 2, plan%count), &
                  scratch%work(work_size(plan, 1)), stat=stat)
        status = merge(success, out_of_memory, stat == 0)
    end subroutine allocate_scratch

    !> The rate of change of a pack of states.
    subroutine tendency(plan, planet, state, rate, scratch)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        real(dp), intent(in) :: state(lanes, 2, plan%count, fields)
        real(dp), intent(out) :: rate(lanes, 2, plan%count, fields)
        type(scratch_t), intent(inout) :: scratch

        integer :: k, part

        associate (u => scratch%u, v => scratch%v, q => scratch%q, depth => scratch%depth, &
                   energy => scratch%energy, spectral => scratch%spectral, work => scratch%work)
            spectral(:, :, 1) = 0
            do concurrent(k=2:plan%count, part=1:2)
                spectral(:, part, k) = state(:, part, k, height) - planet%ground(part, k)
            end do
            call to_grid(plan, 1, spectral, depth, work)
            call to_grid(plan, 1, state(:, :, :, vorticity), q, work)
            call to_winds(plan, 1, state(:, :, :, vorticity), state(:, :, :, divergence), &
                          u, v, work)

            call form_fluxes(plan, planet%rotation, u, v, q, depth, energy)

            call from_winds(plan, 1, u, v, rate(:, :, :, vorticity), rate(:, :, :, divergence), &
                            work)
            call from_winds(plan, 1, q, depth, spectral, rate(:, :, :, height), work)
            call to_spectral(plan, 1, energy, spectral, work)
            call add_sources(plan, spectral, planet%forcing, rate)
        end associate
    end subroutine tendency

    !> Replace (u, v) by the acceleration q (v, -u), whose curl is -div(q V) and whose divergence
    !> is curl(q V), and (q, depth) by the two components of -depth V.
    pure subroutine form_fluxes(plan, rotation, u, v, q, depth, energy)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: rotation
        real(dp), dimension(lanes * plan%nlon, plan%nlat), intent(inout) :: u, v, q, depth
        real(dp), intent(out) :: energy(lanes * plan%nlon, plan%nlat)

        real(dp) :: coriolis, east, north, absolute
        integer :: i, j

        do j = 1, plan%nlat
            coriolis = 2 * rotation * plan%sine(j)
            !$omp simd private(east, north, absolute)
            do i = 1, lanes * plan%nlon
                east = u(i, j)
                north = v(i, j)
                absolute = q(i, j) + coriolis
                ! The brackets fix which product may be fused with the sum, in every lane alike.
                energy(i, j) = (east * east + (north * north)) / 2
                u(i, j) = absolute * north
                v(i, j) = -absolute * east
                q(i, j) = -depth(i, j) * east
                depth(i, j) = -depth(i, j) * north
            end do
        end do
    end subroutine form_fluxes

    !> Add the kinetic energy's term and the forcing.
    pure subroutine add_sources(plan, energy, forcing, rate)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: energy(lanes, 2, plan%count), forcing(2, plan%count, fields)
        real(dp), intent(inout) :: rate(lanes, 2, plan%count, fields)

        integer :: k, n, part, field

        do k = 2, plan%count
            n = int(plan%degree(k))
            rate(:, :, k, divergence) = rate(:, :, k, divergence) + n * (n + 1) * energy(:, :, k)
            do concurrent(field=1:fields, part=1:2)
                rate(:, part, k, field) = rate(:, part, k, field) + forcing(part, k, field)
            end do
        end do
        rate(:, :, 1, :) = 0  ! no global mean changes
    end subroutine add_sources

end module pyda_shallow_tendency
