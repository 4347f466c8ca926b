!> The library's Lorenz models. They advance states of shape (n, members), or one state, in place.
module pyda_api_lorenz
    use pyda_api_status, only: pyda_bad_parameter, pyda_bad_size, pyda_blow_up
    use pyda_arguments, only: require, start
    use pyda_base, only: dp, is_finite, long, not_finite, out_of_memory, success
    use pyda_lorenz63, only: lorenz63
    use pyda_lorenz96, only: lorenz96
    implicit none (type, external)
    private
    public :: advance63, advance63_one, advance96, advance96_one

contains

    subroutine advance96(states, dt, steps, forcing, status, threads)
        real(dp), contiguous, intent(inout) :: states(:, :)
        real(dp), intent(in) :: dt, forcing
        integer, intent(in) :: steps
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        real(dp), allocatable :: advanced(:, :)
        integer :: team

        call start(threads, team, status)
        call require(size(states, 1, long) >= 4, pyda_bad_size, status)
        call prepare(states, steps, [dt, forcing], advanced, status)
        if (.not. allocated(advanced)) return
        call lorenz96(states, dt, steps, forcing, team, advanced, status)
        if (status == success) call accept(advanced, states, status)
    end subroutine advance96

    subroutine advance63(states, dt, steps, sigma, rho, beta, status, threads)
        real(dp), contiguous, intent(inout) :: states(:, :)
        real(dp), intent(in) :: dt, sigma, rho, beta
        integer, intent(in) :: steps
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        real(dp), allocatable :: advanced(:, :)
        integer :: team

        call start(threads, team, status)
        call require(size(states, 1, long) == 3, pyda_bad_size, status)
        call prepare(states, steps, [dt, sigma, rho, beta], advanced, status)
        if (.not. allocated(advanced)) return
        call lorenz63(states, dt, steps, sigma, rho, beta, team, advanced)
        call accept(advanced, states, status)
    end subroutine advance63

    subroutine advance96_one(states, dt, steps, forcing, status, threads)
        real(dp), contiguous, target, intent(inout) :: states(:)
        real(dp), intent(in) :: dt, forcing
        integer, intent(in) :: steps
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        real(dp), contiguous, pointer :: column(:, :)

        column(1:size(states, kind=long), 1:1) => states
        call advance96(column, dt, steps, forcing, status, threads)
    end subroutine advance96_one

    subroutine advance63_one(states, dt, steps, sigma, rho, beta, status, threads)
        real(dp), contiguous, target, intent(inout) :: states(:)
        real(dp), intent(in) :: dt, sigma, rho, beta
        integer, intent(in) :: steps
        integer, intent(out) :: status
        integer, optional, intent(in) :: threads

        real(dp), contiguous, pointer :: column(:, :)

        column(1:size(states, kind=long), 1:1) => states
        call advance63(column, dt, steps, sigma, rho, beta, status, threads)
    end subroutine advance63_one

    !> Check the arguments. `advanced` is allocated only if they pass, and there is work to do.
    pure subroutine prepare(states, steps, parameters, advanced, status)
        real(dp), contiguous, intent(in) :: states(:, :), parameters(:)
        integer, intent(in) :: steps
        real(dp), allocatable, intent(out) :: advanced(:, :)
        integer, intent(inout) :: status

        call require(steps >= 0 .and. all(is_finite(parameters)), pyda_bad_parameter, status)
        call require(all(is_finite(states)), not_finite, status)
        if (status /= success .or. steps == 0 .or. size(states, kind=long) == 0) return
        allocate (advanced, mold=states, stat=status)
        if (status /= 0) status = out_of_memory
    end subroutine prepare

    pure subroutine accept(advanced, states, status)
        real(dp), contiguous, intent(in) :: advanced(:, :)
        real(dp), contiguous, intent(inout) :: states(:, :)
        integer, intent(out) :: status

        status = merge(success, pyda_blow_up, all(is_finite(advanced)))
        if (status == success) states = advanced
    end subroutine accept

end module pyda_api_lorenz
