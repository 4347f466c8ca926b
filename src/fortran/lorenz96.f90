!> The Lorenz-96 model on a ring of n >= 4 points, by the classical Runge-Kutta scheme:
!>
!>     dx(i)/dt = (x(i + 1) - x(i - 2)) x(i - 1) - x(i) + forcing.
!>
!> All the work is done on a strip that stays in the first-level cache. One step reads 8 points to
!> the left and 4 to the right, so a strip with that halo needs no wrapping between the stages.
!> Short rings are interleaved in a strip, several members at a time; long ones are cut into tiles.
module pyda_lorenz96
    use pyda_base, only: dp, long, out_of_memory, pieces, share_start, team_size
    implicit none (type, external)
    private
    public :: lorenz96

    integer, parameter :: left = 8, right = 4
    integer, parameter :: tile_length = 640, steps_per_tile = 4
    integer, parameter :: most_lanes = 4
    ! Loops cover whole multiples of this, so no point is left to a scalar remainder that might
    ! round differently. The strip has room for the overrun, whose results are never used.
    integer, parameter :: vector = 4
    integer, parameter :: low = 1 - left * steps_per_tile - 4 * vector
    integer, parameter :: high = tile_length + right * steps_per_tile + 4 * vector

contains

    !> Advance states of shape (n, members) by `steps` >= 1 steps of dt.
    subroutine lorenz96(initial, dt, steps, forcing, threads, states, status)
        real(dp), contiguous, intent(in) :: initial(:, :)
        real(dp), intent(in) :: dt, forcing
        integer, intent(in) :: steps, threads
        real(dp), contiguous, intent(out) :: states(:, :)
        integer, intent(out) :: status

        real(dp), allocatable :: spare(:, :)
        real(dp) :: strip(low:high, 4)
        integer(long) :: n, members, groups, group, first, last
        integer :: lanes, team, worker

        n = size(initial, 1, long)
        members = size(initial, 2, long)
        lanes = merge(most_lanes, 1, n * most_lanes <= tile_length .and. steps > 1)
        groups = pieces(members, lanes)
        team = team_size(threads, groups, 25 * real(n * members, dp) * steps)
        allocate (spare(merge(n, 0_long, n > tile_length .and. steps > steps_per_tile), team), &
                  stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if

        !$omp parallel do num_threads(team) private(strip, group, first, last)
        do worker = 1, team
            strip = 0
            do group = share_start(worker, team, groups), share_start(worker + 1, team, groups) - 1
                first = group * lanes + 1
                last = min(members, first + lanes - 1)
                if (n <= tile_length) then
                    call advance_rings(initial(:, first:last), dt, steps, forcing, strip, &
                                       states(:, first:last))
                else
                    call advance_tiled(initial(:, first), dt, steps, forcing, strip, &
                                       spare(:, worker), states(:, first))
                end if
            end do
        end do
    end subroutine lorenz96

    !> Advance rings that fit in the strip together, renewing the halo before each step.
    pure subroutine advance_rings(initial, dt, steps, forcing, strip, states)
        real(dp), contiguous, intent(in) :: initial(:, :)
        real(dp), intent(in) :: dt, forcing
        integer, intent(in) :: steps
        real(dp), intent(inout) :: strip(low:high, 4)
        real(dp), contiguous, intent(out) :: states(:, :)

        integer :: lanes, length, lane, step, i

        lanes = size(initial, 2)
        length = size(initial)
        do lane = 1, lanes
            strip(lane:length:lanes, 1) = initial(:, lane)
        end do
        do step = 1, steps
            do i = 1, right * lanes
                strip(length + i, 1) = strip(i, 1)
            end do
            ! In two halves, because the ring may be shorter than this halo.
            !$omp simd
            do i = 1 - left / 2 * lanes, 0
                strip(i, 1) = strip(length + i, 1)
            end do
            !$omp simd
            do i = 1 - left * lanes, -left / 2 * lanes
                strip(i, 1) = strip(length + i, 1)
            end do
            call runge_kutta(1, length, lanes, dt, forcing, &
                             strip(:, 1), strip(:, 2), strip(:, 3), strip(:, 4))
        end do
        do lane = 1, lanes
            states(:, lane) = strip(lane:length:lanes, 1)
        end do
    end subroutine advance_rings

    !> Advance a long ring in sweeps, which alternate between `spare` and `state` and end there.
    pure subroutine advance_tiled(initial, dt, steps, forcing, strip, spare, state)
        real(dp), contiguous, intent(in) :: initial(:)
        real(dp), intent(in) :: dt, forcing
        integer, intent(in) :: steps
        real(dp), intent(inout) :: strip(low:high, 4)
        real(dp), contiguous, intent(out) :: spare(:), state(:)

        integer :: remaining, opening

        remaining = (steps - 1) / steps_per_tile
        opening = steps - remaining * steps_per_tile
        if (mod(remaining, 2) == 0) then
            call sweep(initial, dt, opening, forcing, strip, state)
        else
            call sweep(initial, dt, opening, forcing, strip, spare)
        end if
        do while (remaining > 0)
            if (mod(remaining, 2) == 0) then
                call sweep(state, dt, steps_per_tile, forcing, strip, spare)
            else
                call sweep(spare, dt, steps_per_tile, forcing, strip, state)
            end if
            remaining = remaining - 1
        end do
    end subroutine advance_tiled

    !> Take a few steps on each tile in turn, with a halo wide enough for all of them.
    pure subroutine sweep(before, dt, steps, forcing, strip, after)
        real(dp), contiguous, intent(in) :: before(:)
        real(dp), intent(in) :: dt, forcing
        integer, intent(in) :: steps
        real(dp), intent(inout) :: strip(low:high, 4)
        real(dp), contiguous, intent(out) :: after(:)

        integer(long) :: n, skip, first, last, inner_first, inner_last
        integer :: length, later

        n = size(before, 1, long)
        do skip = 0, n - 1, tile_length
            length = int(min(n - skip, int(tile_length, long)))
            first = 1 - left * steps
            last = length + right * steps
            inner_first = max(first, 1 - skip)
            inner_last = min(last, n - skip)
            strip(first:inner_first - 1, 1) = before(n + skip + first:n + skip + inner_first - 1)
            strip(inner_first:inner_last, 1) = before(skip + inner_first:skip + inner_last)
            strip(inner_last + 1:last, 1) = before(1:last - inner_last)
            do later = steps - 1, 0, -1
                call runge_kutta(1 - left * later, length + right * later, 1, dt, forcing, &
                                 strip(:, 1), strip(:, 2), strip(:, 3), strip(:, 4))
            end do
            after(skip + 1:skip + length) = strip(1:length, 1)
        end do
    end subroutine sweep

    !> One step of x(first:last), in which neighbours on the ring lie `s` apart.
    !>
    !> The stages a, b and c already hold the first three slopes, so no running sum is stored.
    pure subroutine runge_kutta(first, last, s, dt, forcing, x, a, b, c)
        integer, value :: first, last, s
        real(dp), value :: dt, forcing
        real(dp), intent(inout) :: x(low:high), a(low:high), b(low:high), c(low:high)

        real(dp), parameter :: third = 1.0_dp / 3
        integer :: i

        call stage(first - 6 * s, last + 3 * s, s, dt / 2, forcing, x, x, a)
        call stage(first - 4 * s, last + 2 * s, s, dt / 2, forcing, x, a, b)
        call stage(first - 2 * s, last + s, s, dt, forcing, x, b, c)
        !$omp simd
        do i = first, round_up(last)
            x(i) = x(i) + third * (((a(i) + c(i)) + 2 * (b(i) - 2 * x(i))) &
                   + dt / 2 * ((c(i + s) - c(i - 2 * s)) * c(i - s) + (forcing - c(i))))
        end do
    end subroutine runge_kutta

    !> next = x + h f(y), on at least first:last.
    pure subroutine stage(first, last, s, h, forcing, x, y, next)
        integer, value :: first, last, s
        real(dp), value :: h, forcing
        real(dp), intent(in) :: x(low:high), y(low:high)
        real(dp), intent(inout) :: next(low:high)

        integer :: i

        !$omp simd
        do i = round_up(first) - vector + 1, round_up(last)
            next(i) = x(i) + h * ((y(i + s) - y(i - 2 * s)) * y(i - s) + (forcing - y(i)))
        end do
    end subroutine stage

    pure integer function round_up(i)
        integer, intent(in) :: i

        round_up = i + modulo(-i, vector)
    end function round_up

end module pyda_lorenz96
