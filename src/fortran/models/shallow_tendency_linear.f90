!> The derivative of `pyda_shallow_tendency` and its adjoint, about a state's recorded grids.
!>
!> The adjoint is in the inner product of `pyda_shallow_linear`, where that of each transform is
!> its inverse. So it needs no transforms of its own.
module pyda_shallow_tendency_linear
    use pyda_base, only: dp
    use pyda_harmonics, only: lanes, plan_t, from_winds, to_grid, to_spectral, to_winds
    use pyda_shallow_tendency, only: planet_t, scratch_t
    use pyda_wave_propagator, only: vorticity, divergence, height, fields, run_lane
    implicit none (type, external)
    private
    public :: adjoint_tendency, record_tendency, tangent_tendency

    ! What is recorded at each point: the wind, the absolute vorticity, and the depth less its mean.
    integer, parameter :: east = 1, north = 2, spin = 3, excess = 4, recorded = 4

contains

    !> The change in the tendency, for a pack of perturbations.
    subroutine tangent_tendency(plan, about, state, rate, scratch)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: about(recorded, plan%nlon * plan%nlat)
        real(dp), intent(in) :: state(lanes, 2, plan%count, fields)
        real(dp), intent(out) :: rate(lanes, 2, plan%count, fields)
        type(scratch_t), intent(inout) :: scratch

        scratch%spectral(:, :, :) = state(:, :, :, height)
        call fill_grids(plan, state, scratch)
        call rate_from_grids(plan, about, rate, scratch)
    end subroutine tangent_tendency

    !> The tendency of the state in `run_lane`, and its change for the perturbations in the others.
    subroutine record_tendency(plan, planet, state, rate, about, scratch)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        real(dp), intent(in) :: state(lanes, 2, plan%count, fields)
        real(dp), intent(out) :: rate(lanes, 2, plan%count, fields)
        real(dp), intent(out) :: about(recorded, plan%nlon * plan%nlat)
        type(scratch_t), intent(inout) :: scratch

        integer :: i, j, at

        scratch%spectral(:, :, :) = state(:, :, :, height)
        scratch%spectral(run_lane, :, :) = state(run_lane, :, :, height) - planet%ground
        call fill_grids(plan, state, scratch)
        do j = 1, plan%nlat
            do i = (j - 1) * plan%nlon + 1, j * plan%nlon
                at = (i - 1) * lanes + run_lane
                scratch%q(at) = scratch%q(at) + 2 * planet%rotation * plan%sine(j)
                about(:, i) = [scratch%u(at), scratch%v(at), scratch%q(at), scratch%depth(at)]
            end do
        end do
        call rate_from_grids(plan, about, rate, scratch)
        ! Each term is quadratic in the grids, so its derivative along them is twice the term.
        rate(run_lane, :, 2:, :) = rate(run_lane, :, 2:, :) / 2 + planet%forcing(:, 2:, :)
    end subroutine record_tendency

    !> Evaluate the wind, the vorticity, and the depth in `scratch%spectral` less its mean.
    subroutine fill_grids(plan, state, scratch)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: state(lanes, 2, plan%count, fields)
        type(scratch_t), intent(inout) :: scratch

        scratch%spectral(:, :, 1) = 0
        call to_grid(plan, 1, scratch%spectral, scratch%depth, scratch%work)
        call to_grid(plan, 1, state(:, :, :, vorticity), scratch%q, scratch%work)
        call to_winds(plan, 1, state(:, :, :, vorticity), state(:, :, :, divergence), &
                      scratch%u, scratch%v, scratch%work)
    end subroutine fill_grids

    !> The change in the tendency, for the changes that `fill_grids` left.
    subroutine rate_from_grids(plan, about, rate, scratch)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: about(recorded, plan%nlon * plan%nlat)
        real(dp), intent(out) :: rate(lanes, 2, plan%count, fields)
        type(scratch_t), intent(inout) :: scratch

        associate (u => scratch%u, v => scratch%v, q => scratch%q, depth => scratch%depth, &
                   energy => scratch%energy, spectral => scratch%spectral, work => scratch%work)
            call tangent_fluxes(size(about, 2), about, u, v, q, depth, energy)
            call from_winds(plan, 1, u, v, rate(:, :, :, vorticity), rate(:, :, :, divergence), &
                            work)
            call from_winds(plan, 1, q, depth, spectral, rate(:, :, :, height), work)
            call to_spectral(plan, 1, energy, spectral, work)
            call subtract_laplacian(plan, spectral, rate(:, :, :, divergence))
        end associate
        rate(:, :, 1, :) = 0
    end subroutine rate_from_grids

    !> The adjoint of `tangent_tendency`.
    subroutine adjoint_tendency(plan, about, rate, state, scratch)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: about(recorded, plan%nlon * plan%nlat)
        real(dp), intent(in) :: rate(lanes, 2, plan%count, fields)
        real(dp), intent(out) :: state(lanes, 2, plan%count, fields)
        type(scratch_t), intent(inout) :: scratch

        associate (u => scratch%u, v => scratch%v, q => scratch%q, depth => scratch%depth, &
                   energy => scratch%energy, spectral => scratch%spectral, work => scratch%work)
            ! Until the grids are ready, `state` holds the mass flux's curl and divergence.
            state(:, :, :, vorticity:divergence) = 0
            call subtract_laplacian(plan, rate(:, :, :, height), state(:, :, :, divergence))
            call to_winds(plan, 1, state(:, :, :, vorticity), state(:, :, :, divergence), &
                          q, depth, work)
            call to_winds(plan, 1, rate(:, :, :, vorticity), rate(:, :, :, divergence), u, v, work)
            call to_grid(plan, 1, rate(:, :, :, divergence), energy, work)

            call adjoint_fluxes(size(about, 2), about, u, v, q, depth, energy)

            call from_winds(plan, 1, u, v, state(:, :, :, vorticity), state(:, :, :, divergence), &
                            work)
            call to_spectral(plan, 1, q, spectral, work)
            call subtract_laplacian(plan, spectral, state(:, :, :, vorticity))
            call to_spectral(plan, 1, depth, state(:, :, :, height), work)
        end associate
        state(:, :, 1, :) = 0
    end subroutine adjoint_tendency

    !> The derivative of `form_fluxes`. Brackets fix which products may be fused, as they do there.
    pure subroutine tangent_fluxes(points, about, u, v, q, depth, energy)
        integer, intent(in) :: points
        real(dp), intent(in) :: about(recorded, points)
        real(dp), dimension(lanes, points), intent(inout) :: u, v, q, depth
        real(dp), intent(out) :: energy(lanes, points)

        real(dp) :: du, dv, dq, dh
        integer :: i, l

        do i = 1, points
            !$omp simd private(du, dv, dq, dh)
            do l = 1, lanes
                du = u(l, i)
                dv = v(l, i)
                dq = q(l, i)
                dh = depth(l, i)
                energy(l, i) = about(east, i) * du + (about(north, i) * dv)
                u(l, i) = about(spin, i) * dv + (about(north, i) * dq)
                v(l, i) = -about(spin, i) * du - (about(east, i) * dq)
                q(l, i) = -about(excess, i) * du - (about(east, i) * dh)
                depth(l, i) = -about(excess, i) * dv - (about(north, i) * dh)
            end do
        end do
    end subroutine tangent_fluxes

    !> The transpose of `tangent_fluxes`.
    pure subroutine adjoint_fluxes(points, about, u, v, q, depth, energy)
        integer, intent(in) :: points
        real(dp), intent(in) :: about(recorded, points)
        real(dp), dimension(lanes, points), intent(inout) :: u, v, q, depth
        real(dp), intent(in) :: energy(lanes, points)

        real(dp) :: force_u, force_v, flux_u, flux_v
        integer :: i, l

        do i = 1, points
            !$omp simd private(force_u, force_v, flux_u, flux_v)
            do l = 1, lanes
                force_u = u(l, i)
                force_v = v(l, i)
                flux_u = q(l, i)
                flux_v = depth(l, i)
                u(l, i) = ((about(east, i) * energy(l, i)) - about(spin, i) * force_v) &
                          - about(excess, i) * flux_u
                v(l, i) = ((about(north, i) * energy(l, i)) + about(spin, i) * force_u) &
                          - about(excess, i) * flux_v
                q(l, i) = about(north, i) * force_u - (about(east, i) * force_v)
                depth(l, i) = -about(east, i) * flux_u - (about(north, i) * flux_v)
            end do
        end do
    end subroutine adjoint_fluxes

    !> y = y - laplacian(x).
    pure subroutine subtract_laplacian(plan, x, y)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: x(2 * lanes, plan%count)
        real(dp), intent(inout) :: y(2 * lanes, plan%count)

        integer :: k

        do k = 2, plan%count
            y(:, k) = y(:, k) + plan%degree(k) * (plan%degree(k) + 1) * x(:, k)
        end do
    end subroutine subtract_laplacian

end module pyda_shallow_tendency_linear
