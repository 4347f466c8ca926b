!> One step of Krogstad's scheme for the shallow-water equations, and its adjoint.
!>
!> With N1 to N4 the tendencies at x, a, b and c, and the functions of `tabulate`,
!>
!>     a = half_flow x + half_first N1,        b = a + half_second (N2 - N1),
!>     c = flow x + first N1 + second (N3 - N1),
!>     x <- c + second (N2 - N3) / 2 + third (N1 - N2 - N3 + N4).
module pyda_shallow_step
    use pyda_base, only: dp
    use pyda_harmonics, only: plan_t
    use pyda_shallow_tendency, only: planet_t, scratch_t, tendency
    use pyda_shallow_tendency_linear, only: adjoint_tendency, record_tendency, tangent_tendency
    use pyda_wave_propagator, only: block_t, accumulate, accumulate_slope, apply, half_flow, &
                                    half_first, half_second, flow, first, second, third, refund
    implicit none (type, external)
    private
    public :: take_step, adjoint_step

contains

    !> Step a pack of states or, given `about`, of perturbations at a fixed mean depth.
    !>
    !> Given `slopes` and `record`, step one state with its derivative by the mean depth, and keep
    !> its grids for later use as `about`. Their shape is (4, points, stages).
    subroutine take_step(plan, planet, table, length, x, stage, n1, n2, n3, scratch, about, &
                         slopes, record)
        type(plan_t), intent(in) :: plan
        type(planet_t), intent(in) :: planet
        type(block_t), contiguous, intent(in) :: table(:, :)
        integer, intent(in) :: length
        real(dp), intent(inout) :: x(length)
        real(dp), dimension(length), intent(out) :: stage, n1, n2, n3
        type(scratch_t), intent(inout) :: scratch
        real(dp), contiguous, optional, intent(in) :: about(:, :, :)
        type(block_t), contiguous, optional, intent(in) :: slopes(:, :)
        real(dp), contiguous, optional, intent(out) :: record(:, :, :)

        call explicit_terms(1, x, n1)
        stage = 0
        call add(half_flow, x, stage)
        call add(half_first, n1, stage)

        call explicit_terms(2, stage, n2)
        n2 = n2 - n1
        call add(half_second, n2, stage)

        call explicit_terms(3, stage, n3)
        n3 = n3 - n1
        stage = 0
        call add(flow, x, stage)
        call add(first, n1, stage)
        call add(second, n3, stage)

        call explicit_terms(4, stage, x)
        n1 = x - n1 - n2 - n3
        n2 = (n2 - n3) / 2
        x = stage
        call add(second, n2, x)
        call add(third, n1, x)

    contains

        subroutine explicit_terms(k, state, rate)
            integer, intent(in) :: k
            real(dp), intent(in) :: state(length)
            real(dp), intent(out) :: rate(length)

            if (present(about)) then
                call tangent_tendency(plan, about(:, :, k), state, rate, scratch)
            else if (present(record)) then
                call record_tendency(plan, planet, state, rate, record(:, :, k), scratch)
            else
                call tendency(plan, planet, state, rate, scratch)
            end if
            call add(refund, state, rate)
        end subroutine explicit_terms

        subroutine add(f, term, total)
            integer, intent(in) :: f
            real(dp), intent(in) :: term(length)
            real(dp), intent(inout) :: total(length)

            call accumulate(table(:, f), plan%degree, term, total)
            if (present(slopes)) call accumulate_slope(slopes(:, f), plan%degree, term, total)
        end subroutine add

    end subroutine take_step

    !> The adjoint of `take_step` with `about`. The table has been through `make_adjoint`.
    !>
    !> n1, n2 and n3 are the gradients with respect to N1, N2 - N1 and N3 - N1.
    subroutine adjoint_step(plan, table, length, x, stage, n1, n2, n3, spare, scratch, about)
        type(plan_t), intent(in) :: plan
        type(block_t), contiguous, intent(in) :: table(:, :)
        integer, intent(in) :: length
        real(dp), intent(inout) :: x(length)
        real(dp), dimension(length), intent(out) :: stage, n1, n2, n3, spare
        type(scratch_t), intent(inout) :: scratch
        real(dp), contiguous, intent(in) :: about(:, :, :)

        call apply(table(:, third), plan%degree, x, n1)
        call apply(table(:, second), plan%degree, x, n2)
        call explicit_terms(4, n1, stage)
        stage = stage + x
        n1 = -n1
        n3 = n1 - n2 / 2
        n2 = n1 + n2 / 2

        call accumulate(table(:, second), plan%degree, stage, n3)
        call accumulate(table(:, first), plan%degree, stage, n1)
        call apply(table(:, flow), plan%degree, stage, x)
        call explicit_terms(3, n3, stage)

        call accumulate(table(:, half_second), plan%degree, stage, n2)
        call explicit_terms(2, n2, spare)
        stage = stage + spare

        n1 = n1 - n2 - n3
        call accumulate(table(:, half_first), plan%degree, stage, n1)
        call accumulate(table(:, half_flow), plan%degree, stage, x)
        call explicit_terms(1, n1, spare)
        x = x + spare

    contains

        subroutine explicit_terms(k, rate, state)
            integer, intent(in) :: k
            real(dp), intent(in) :: rate(length)
            real(dp), intent(out) :: state(length)

            call adjoint_tendency(plan, about(:, :, k), rate, state, scratch)
            call accumulate(table(:, refund), plan%degree, rate, state)
        end subroutine explicit_terms

    end subroutine adjoint_step

end module pyda_shallow_step
