!> Time steps of the shallow-water equations dx/dt = L x + N(x) on the unit sphere.
!>
!> Krogstad's fourth-order exponential Runge-Kutta scheme solves the gravity waves and damping in L
!> exactly, so only the wind limits the step. It needs no earlier state, and keeps steady ones.
module pyda_shallow_water
    use pyda_base, only: dp, long, out_of_memory, pieces, share_start, success, team_size
    use pyda_harmonics, only: lanes, plan_t
    use pyda_shallow_step, only: take_step
    use pyda_shallow_tendency, only: planet_t, scratch_t, allocate_scratch
    use pyda_wave_propagator, only: block_t, tabulate, vorticity, divergence, height, fields, refund
    implicit none (type, external)
    private
    public :: shallow_water, bounded

    real(dp), parameter, public :: mean_harmonic = 1 / sqrt(4 * acos(-1.0_dp))

contains

    !> Advance coefficients of shape (2, coefficients, fields, members) by `steps` steps of dt.
    !>
    !> `survived` counts each member's steps before the norm of its vorticity and divergence
    !> passed `limit` or became NaN. A member with fewer than `steps` holds no usable state.
    subroutine shallow_water(plan, planet, dt, steps, limit, threads, states, survived, status)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        real(dp), intent(in) :: dt, limit
        integer, intent(in) :: steps, threads
        real(dp), contiguous, intent(inout) :: states(:, :, :, :)
        integer, intent(out) :: survived(:), status

        integer(long) :: members, packs, low, high
        integer :: team, share, outcome

        members = size(states, 4, long)
        packs = pieces(members, lanes)
        team = team_size(threads, packs, 200 * real(members, dp) * steps * plan%count * plan%nlat)
        status = success
        !$omp parallel do num_threads(team) private(low, high, outcome) reduction(max:status)
        do share = 1, team
            low = lanes * share_start(share, team, packs) + 1
            high = min(lanes * share_start(share + 1, team, packs), members)
            call advance_share(plan, planet, dt, steps, limit, states(:, :, :, low:high), &
                               survived(low:high), outcome)
            status = max(status, outcome)
        end do
    end subroutine shallow_water

    !> Advance one thread's members, a pack at a time.
    subroutine advance_share(plan, planet, dt, steps, limit, states, survived, status)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        real(dp), intent(in) :: dt, limit
        integer, intent(in) :: steps
        real(dp), contiguous, intent(inout) :: states(:, :, :, :)
        integer, intent(out) :: survived(:), status

        real(dp), allocatable :: x(:, :, :, :), stages(:, :)
        type(block_t), allocatable :: table(:, :)
        type(scratch_t) :: scratch
        real(dp) :: depth(lanes)
        logical :: alive(lanes)
        integer :: skip, used, lane, step, stat

        status = out_of_memory
        allocate (x(lanes, 2, plan%count, fields), stages(lanes * 2 * plan%count * fields, 4), &
                  table(0:plan%truncation, refund), stat=stat)
        if (stat /= 0) return
        call allocate_scratch(plan, scratch, status)
        if (status /= success) return

        survived = 0
        do skip = 0, size(survived) - 1, lanes
            used = min(size(survived) - skip, lanes)
            do lane = 1, lanes
                x(lane, :, :, :) = states(:, :, :, skip + min(lane, used))
            end do
            depth = (x(:, 1, 1, height) - planet%ground(1, 1)) * mean_harmonic
            call tabulate(dt, planet%gravity, depth, planet%damping, table)
            alive = .true.
            do step = 1, steps
                call take_step(plan, planet, table, size(x), x, stages(:, 1), stages(:, 2), &
                               stages(:, 3), stages(:, 4), scratch)
                alive = alive .and. bounded(4 * plan%count, x(:, :, :, vorticity:divergence), limit)
                if (.not. any(alive)) exit
                where (alive(:used)) survived(skip + 1:skip + used) = step
            end do
            do lane = 1, used
                states(:, :, :, skip + lane) = x(lane, :, :, :)
            end do
        end do
    end subroutine advance_share

    !> Whether each lane's values have a norm below `limit`, which NaN does not.
    pure function bounded(length, values, limit)
        integer, intent(in) :: length
        real(dp), intent(in) :: values(lanes, length), limit
        logical :: bounded(lanes)

        real(dp) :: squares(lanes)
        integer :: k

        squares = 0
        do k = 1, length
            squares = squares + values(:, k)**2
        end do
        bounded = squares < limit**2
    end function bounded

end module pyda_shallow_water
