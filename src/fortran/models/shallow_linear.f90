!> The tangent linear of `pyda_shallow_water`'s steps and its adjoint, about a recorded run.
!>
!> The scheme's functions depend on the mean depth, which a run conserves. So the Jacobian is that
!> of the steps at a fixed mean depth, plus one column: the `slope` of the final state with respect
!> to the height's first coefficient. It is found once, in a spare lane of the recorded run.
!>
!> The adjoint is in the inner product that integrates u u' + v v' + h h' over the sphere. On
!> coefficients, that counts orders above 0 twice, and divides vorticity and divergence by
!> n (n + 1). Their means must be zero.
module pyda_shallow_linear
    use pyda_base, only: dp, long, out_of_memory, pieces, share_start, success, team_size
    use pyda_harmonics, only: lanes, plan_t
    use pyda_shallow_step, only: adjoint_step, take_step
    use pyda_shallow_tendency, only: planet_t, scratch_t, allocate_scratch
    use pyda_shallow_water, only: bounded, mean_harmonic
    use pyda_wave_propagator, only: block_t, make_adjoint, tabulate, tabulate_slopes, vorticity, &
                                    divergence, height, fields, refund, run_lane, slope_lane
    implicit none (type, external)
    private
    public :: record_run, shallow_linear

contains

    !> Advance one state, and fill `grids`, of shape (4, points, stages, steps), and `slope`.
    !>
    !> `limit` and `survived` are those of `shallow_water`.
    subroutine record_run(plan, planet, dt, limit, state, slope, grids, survived, status)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        real(dp), intent(in) :: dt, limit
        real(dp), intent(inout) :: state(2, plan%count, fields)
        real(dp), intent(out) :: slope(2, plan%count, fields)
        real(dp), contiguous, intent(out) :: grids(:, :, :, :)
        integer, intent(out) :: survived, status

        real(dp), allocatable :: x(:, :, :, :), stages(:, :)
        type(block_t), allocatable :: table(:, :), slopes(:, :)
        type(scratch_t) :: scratch
        real(dp) :: depth(lanes)
        logical :: alive(lanes)
        integer :: step, stat

        survived = 0
        status = out_of_memory
        allocate (x(lanes, 2, plan%count, fields), stages(lanes * 2 * plan%count * fields, 4), &
                  table(0:plan%truncation, refund), slopes(0:plan%truncation, refund), stat=stat)
        if (stat /= 0) return
        call allocate_scratch(plan, scratch, status)
        if (status /= success) return

        depth = (state(1, 1, height) - planet%ground(1, 1)) * mean_harmonic
        call tabulate(dt, planet%gravity, depth, planet%damping, table)
        call tabulate_slopes(dt, planet%gravity, depth(1), planet%damping, slopes)
        x = 0
        x(run_lane, :, :, :) = state
        do step = 1, size(grids, 4)
            call take_step(plan, planet, table, size(x), x, stages(:, 1), stages(:, 2), &
                           stages(:, 3), stages(:, 4), scratch, slopes=slopes, &
                           record=grids(:, :, :, step))
            alive = bounded(4 * plan%count, x(:, :, :, vorticity:divergence), limit)
            if (.not. alive(run_lane)) exit
            survived = step
        end do
        state = x(run_lane, :, :, :)
        slope = x(slope_lane, :, :, :) * mean_harmonic
    end subroutine record_run

    !> Multiply vectors of shape (2, coefficients, fields, rows) by the Jacobian or its adjoint.
    !>
    !> `state`, `slope` and `grids` are as `record_run` left them.
    subroutine shallow_linear(plan, planet, dt, state, slope, grids, transposed, threads, vectors, &
                              status)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        real(dp), intent(in) :: dt
        real(dp), dimension(2, plan%count, fields), intent(in) :: state, slope
        real(dp), contiguous, intent(in) :: grids(:, :, :, :)
        logical, intent(in) :: transposed
        integer, intent(in) :: threads
        real(dp), contiguous, intent(inout) :: vectors(:, :, :, :)
        integer, intent(out) :: status

        type(block_t), allocatable :: table(:, :)
        real(dp) :: depth(lanes)
        integer(long) :: rows, packs, low, high
        integer :: team, share, outcome, stat

        status = out_of_memory
        allocate (table(0:plan%truncation, refund), stat=stat)
        if (stat /= 0) return
        depth = (state(1, 1, height) - planet%ground(1, 1)) * mean_harmonic
        call tabulate(dt, planet%gravity, depth, planet%damping, table)
        if (transposed) call make_adjoint(table)

        rows = size(vectors, 4, long)
        packs = pieces(rows, lanes)
        team = team_size(threads, packs, &
                         200 * real(rows, dp) * size(grids, 4) * plan%count * plan%nlat)
        status = success
        !$omp parallel do num_threads(team) private(low, high, outcome) reduction(max:status)
        do share = 1, team
            low = lanes * share_start(share, team, packs) + 1
            high = min(lanes * share_start(share + 1, team, packs), rows)
            call multiply_share(plan, planet, table, slope, grids, transposed, &
                                vectors(:, :, :, low:high), outcome)
            status = max(status, outcome)
        end do
    end subroutine shallow_linear

    !> Multiply one thread's vectors, a pack at a time.
    subroutine multiply_share(plan, planet, table, slope, grids, transposed, vectors, status)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        type(block_t), contiguous, intent(in) :: table(:, :)
        real(dp), intent(in) :: slope(2, plan%count, fields)
        real(dp), contiguous, intent(in) :: grids(:, :, :, :)
        logical, intent(in) :: transposed
        real(dp), contiguous, intent(inout) :: vectors(:, :, :, :)
        integer, intent(out) :: status

        real(dp), allocatable :: x(:, :, :, :), stages(:, :)
        type(scratch_t) :: scratch
        real(dp) :: mean(lanes)
        integer :: skip, used, lane, step, k, part, field, stat

        status = out_of_memory
        allocate (x(lanes, 2, plan%count, fields), stages(lanes * 2 * plan%count * fields, 5), &
                  stat=stat)
        if (stat /= 0) return
        call allocate_scratch(plan, scratch, status)
        if (status /= success) return

        do skip = 0, size(vectors, 4) - 1, lanes
            used = min(size(vectors, 4) - skip, lanes)
            do lane = 1, lanes
                x(lane, :, :, :) = vectors(:, :, :, skip + min(lane, used))
            end do
            if (transposed) then
                mean = inner_products(plan, slope, x)
                do step = size(grids, 4), 1, -1
                    call adjoint_step(plan, table, size(x), x, stages(:, 1), stages(:, 2), &
                                      stages(:, 3), stages(:, 4), stages(:, 5), scratch, &
                                      grids(:, :, :, step))
                end do
                x(:, 1, 1, height) = x(:, 1, 1, height) + mean
            else
                mean = x(:, 1, 1, height)
                do step = 1, size(grids, 4)
                    call take_step(plan, planet, table, size(x), x, stages(:, 1), stages(:, 2), &
                                   stages(:, 3), stages(:, 4), scratch, about=grids(:, :, :, step))
                end do
                do concurrent(field=1:fields, k=2:plan%count, part=1:2)
                    x(:, part, k, field) = x(:, part, k, field) + slope(part, k, field) * mean
                end do
            end if
            do lane = 1, used
                vectors(:, :, :, skip + lane) = x(lane, :, :, :)
            end do
        end do
    end subroutine multiply_share

    !> The inner product of each lane with a vector that has no mean.
    pure function inner_products(plan, vector, x) result(total)
        type(plan_t), intent(in) :: plan
        real(dp), intent(in) :: vector(2, plan%count, fields), x(lanes, 2, plan%count, fields)
        real(dp) :: total(lanes)

        real(dp) :: weight
        integer :: k, part, field

        total = 0
        do field = 1, fields
            do k = 2, plan%count
                weight = merge(2, 1, plan%order(k) > 0)
                if (field /= height) weight = -weight * plan%inverse_laplacian(k)
                do part = 1, 2
                    total = total + (weight * vector(part, k, field)) * x(:, part, k, field)
                end do
            end do
        end do
    end function inner_products

end module pyda_shallow_linear
